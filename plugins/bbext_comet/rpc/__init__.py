"""CometBFT 0.38's JSON-RPC, by GET, POST and WebSocket."""
