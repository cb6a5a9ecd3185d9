"""A validator as a process of the operating system."""
