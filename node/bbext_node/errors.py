"""The error that an operator sees."""


class NodeError(Exception):
    """A node cannot start or go on. The message is one line, with the cause and the way out."""


class OutdatedJournal(NodeError):
    """A peer has proved that the journal was an old copy. It is set aside, so a new start works."""


def first_cause(error: BaseException) -> BaseException:
    """The first exception inside the groups in which nested nurseries have wrapped it."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
