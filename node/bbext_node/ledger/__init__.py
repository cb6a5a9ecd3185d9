"""The import paths that released plugins use. New ones import `bbext_node.host`."""
