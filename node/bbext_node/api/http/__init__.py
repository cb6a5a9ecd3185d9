"""The HTTP server under the API: listening, TLS, connections and their limits."""
