"""The HTTP API, on Starlette and h11."""
