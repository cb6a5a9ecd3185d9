"""The error that an operator sees."""


class NodeError(Exception):
    """A node cannot start or go on. The message is one line, with the cause and the way out."""


def first_cause(error: BaseException) -> BaseException:
    """The first exception inside the groups in which nested nurseries have wrapped it."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
