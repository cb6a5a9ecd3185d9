"""bbext in CometBFT's place: ABCI 2.0 towards an application, and JSON-RPC towards its clients."""
