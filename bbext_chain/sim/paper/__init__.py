"""The synchronous and error-free protocols under attack."""
