"""A validator: peer links, consensus, catch-up, the HTTP API and the command line."""
