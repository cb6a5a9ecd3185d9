"""The HTTP API, on Starlette and Hypercorn."""
