"""From a file's bytes to numbered lines of text, in whatever encoding people saved it."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from bbext_client.bulk.reading import Reading
from bbext_client.errors import ClientError

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_UNMARKED = {
    rb"[^\0]\0\0\0": "utf-32-le",
    rb"\0\0\0[^\0]": "utf-32-be",
    rb"[^\0]\0": "utf-16-le",
    rb"\0[^\0]": "utf-16-be",
}
_NOT_TEXT = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx with no password",
    rb"\x1f\x8b|PK\x03\x04|.{257}ustar[ \0]": "an archive, or compressed twice; unpack it",
    rb"BZh\d1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed, not by gzip; unpack it",
    rb"PAR1\x15|SQLite format 3\0|%PDF-": "not text; export it as CSV",
}
_WESTERN = "cp1252"
_CHUNK = 2**20

_UNDECODED = "\udcff"
_SURROGATE = re.compile(r"[\ud800-\udfff]")
"""Finds that mark, and the half characters that a few encodings, such as UTF-7, can hold."""
_MARK_UNDECODED = "bbext-undecoded"
codecs.register_error(_MARK_UNDECODED, lambda error: (_UNDECODED, error.end))  # type: ignore[attr-defined]

# Other encodings, read as Windows-1252, show as runs of accents or as symbols in words.
_NOT_WESTERN = re.compile(
    r"[ÂÃ][^\0-\x7fÀ-ÿ]|â€|[^\0-\x7f\xa0]{4}"
    r"|(?<![A-Za-zÀ-ÿ])[À-ÿ]{3}(?![A-Za-z])|[a-z][À-Þ][a-z]"
    r"|[A-Za-zÀ-ÿ][¡-¬¯-\xb3µ¶\xb8¹¼-¿†‡\u02c6‰ƒ\u201a„\u02dc][A-Za-zÀ-ÿ]|[£¥¤¢][a-zÀ-ÿ]"
)


class Lines:
    """A seekable file's lines, each ending in LF. Can be read more than once.

    `number` is that of the last line read.
    """

    def __init__(self, file: IO[bytes], reading: Reading) -> None:
        self.number = 0
        self._cut = False
        self._reading = reading
        known = _marked_encoding(file) or reading.encoding
        self._guessed = not known and _is_code_page(file)
        self._encoding = known or (_WESTERN if self._guessed else "utf-8")
        try:
            self._text = io.TextIOWrapper(file, self._encoding, _MARK_UNDECODED)
        except (LookupError, ValueError):
            raise ClientError(f"there is no text encoding {known!r}; try cp1250") from None

    def __iter__(self) -> Iterator[str]:
        limit = self._reading.limit
        for line in self.pieces(limit + 1):
            if self._cut:
                raise self._fault(f"it is over the limit of {limit} bytes")
            # DOS programs end a file with Ctrl-Z.
            yield line if line.endswith("\n") else line.removesuffix("\x1a") + "\n"

    def pieces(self, size: int) -> Iterator[str]:
        """The lines, with one of more than `size` characters in several pieces."""
        self._text.seek(0)
        self.number, starts = 0, True
        while True:
            try:
                piece = self._text.readline(size)
            except UnicodeError:
                self.number += 1
                raise self._not_decodable() from None
            if not piece:
                return
            self.number += starts
            self._cut = len(piece) == size and not piece.endswith("\n")
            if "\0" in piece:
                raise self._fault("it holds a NUL byte; save the file as UTF-8 text")
            if not piece.isascii():
                self._check_decoded(piece)
                # Files that were joined have a byte-order mark at each seam.
                piece = piece.lstrip("\ufeff") if starts else piece
            starts = piece.endswith("\n")
            yield piece

    def _check_decoded(self, line: str) -> None:
        if not self._guessed and _SURROGATE.search(line):
            raise self._not_decodable()
        if self._guessed and (_UNDECODED in line or _NOT_WESTERN.search(line)):
            raise self._fault(
                "it is not UTF-8, and its code page is in doubt; "
                "name it with --encoding, such as cp1250, cp1251 or cp1252"
            )
        if self._guessed and "encoding" not in self._reading.notes:
            word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", line)
            self._reading.note(
                "encoding",
                f"not UTF-8, so read as Windows-1252: line {self.number} has "
                f"{word and word[0]!r}; if that is wrong, name the code page with --encoding",
            )

    def _not_decodable(self) -> ClientError:
        return self._fault(
            f"it is not valid {self._encoding}; save the whole file as UTF-8, or use --encoding"
        )

    def _fault(self, cause: str) -> ClientError:
        return ClientError(f"line {self.number}: {cause}")


def _marked_encoding(file: IO[bytes]) -> str | None:
    start = file.read(512)
    for mark, what in _NOT_TEXT.items():
        if re.match(mark, start, re.DOTALL):
            raise ClientError(f"it is {what}")
    found = [name for mark, name in _MARKS.items() if start.startswith(mark)]
    found += [name for zeros, name in _UNMARKED.items() if re.match(zeros, start)]
    return found[0] if found else None


def _is_code_page(file: IO[bytes]) -> bool:
    """Whether the file has bytes that are not UTF-8, and more of them than characters that are."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    valid = invalid = 0
    while chunk := file.read(_CHUNK):
        text = decoder.decode(chunk)
        if not text.isascii():
            decoded = len(text.encode("utf-8", "ignore").decode())
            invalid += len(text) - decoded
            valid += decoded - len(text.encode("ascii", "ignore"))
    return invalid + len(decoder.decode(b"", final=True)) > valid
