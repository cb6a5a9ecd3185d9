"""A bound on the work that a workbook may cause, in proportion to the bytes that it takes.

A small file can name one long string a million times, or hold a million empty elements. Limits on
each such thing would multiply, so all of them draw on one budget. Its unit, a step, is about the
time that one XML element takes.
"""

from bbext_client.errors import ClientError

# A few seconds' work, which any file may cause.
_FREE_STEPS = 2**19
# Real sheets take under 4 steps for each packed byte.
_STEPS_PER_BYTE = 16
# A sheet is read for its header, for its links and for its rows. Further readings earn nothing.
_READINGS = 3


class Budget:
    def __init__(self, file_size: int) -> None:
        self._left: float = _FREE_STEPS
        self._unearned: float = _READINGS * file_size

    def earn(self, packed_bytes: float) -> None:
        """Count bytes of the file as they are read, so that unread padding buys nothing."""
        packed_bytes = min(packed_bytes, self._unearned)
        self._unearned -= packed_bytes
        self._left += _STEPS_PER_BYTE * packed_bytes

    def spend(self, *, steps: int = 0, xml: int = 0, text: int = 0, pieces: int = 0) -> None:
        """Count bytes of `xml` parsed, bytes of `text` copied, and `pieces` handled one by one."""
        self._left -= steps + xml / 32 + text / 128 + pieces / 4
        if self._left < 0:
            raise ClientError(
                "it expands to far more than a workbook of its size, as in a zip bomb; "
                "if it is sound, save the sheet as CSV"
            )
