"""Loading a CSV, TSV or JSON Lines file as records."""
