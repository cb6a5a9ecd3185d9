"""The error that an operator sees."""


class NodeError(Exception):
    """A node cannot start or go on. The message is one line, with the cause and the way out."""
