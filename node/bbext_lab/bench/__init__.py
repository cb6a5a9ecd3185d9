"""`bbext bench`: a real chain under load, beside the limits of the same machine."""
