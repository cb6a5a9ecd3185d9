"""The error-free protocols, which use no cryptography."""
