"""From a file's bytes to numbered lines of text, in whatever encoding people saved it."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import BinaryIO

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
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it, or pipe it in with - as FILE",
}
_WESTERN = "cp1252"
_CHUNK = 2**20

_UNDECODED = "\udcff"
_MARK_UNDECODED = "bbext-undecoded"
codecs.register_error(_MARK_UNDECODED, lambda error: (_UNDECODED, error.end))  # type: ignore[attr-defined]

# Other encodings, read as Windows-1252, show as runs of accents or as symbols in words.
_NOT_WESTERN = re.compile(
    r"[ÂÃ][^\0-\x7fÀ-ÿ]|â€|[^\0-\x7f\xa0]{4}"
    r"|(?<![A-Za-zÀ-ÿ])[À-ÿ]{3}(?![A-Za-z])|[a-z][À-Þ][a-z]"
    r"|[A-Za-zÀ-ÿ][¡-¬¯-\xb3µ¶\xb8¹¼-¿†‡\u02c6‰ƒ\u201a„\u02dc][A-Za-zÀ-ÿ]|[£¥¤¢][a-zÀ-ÿ]"
)


class BadLine(ClientError):
    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


class Lines:
    """A seekable file's lines, each ending in LF. Can be read more than once.

    `number` is that of the last line read. `notes` say what was assumed about the file.
    """

    def __init__(self, file: BinaryIO, encoding: str | None, limit: int) -> None:
        self.number = 0
        self.notes: list[str] = []
        self.limit = limit
        marked = _marked_encoding(file)
        self._guessed = not (marked or encoding) and _is_code_page(file)
        self._noted = False
        self._encoding = marked or encoding or (_WESTERN if self._guessed else "utf-8")
        try:
            self._text = io.TextIOWrapper(file, self._encoding, _MARK_UNDECODED)
        except LookupError:
            raise ClientError(f"there is no text encoding {encoding!r}; try cp1250") from None

    def __iter__(self) -> Iterator[str]:
        self._text.seek(0)
        self.number = 0
        while line := self._read():
            self.number += 1
            if len(line) > self.limit:
                raise BadLine(self.number, f"it is over the limit of {self.limit} bytes")
            if "\0" in line:
                raise BadLine(self.number, "it holds a NUL byte; save the file as UTF-8 text")
            if not line.isascii():
                self._check_decoded(line)
                # Files that were joined have a byte-order mark at each seam.
                line = line.lstrip("\ufeff")
            # DOS programs end a file with Ctrl-Z.
            yield line if line.endswith("\n") else line.removesuffix("\x1a") + "\n"

    def _read(self) -> str:
        try:
            return self._text.readline(self.limit + 1)
        except UnicodeError:
            raise self._not_decodable(self.number + 1) from None

    def _check_decoded(self, line: str) -> None:
        if _UNDECODED in line and not self._guessed:
            raise self._not_decodable(self.number)
        if self._guessed and (_UNDECODED in line or _NOT_WESTERN.search(line)):
            raise BadLine(
                self.number,
                "it is not UTF-8, and its code page is in doubt; "
                "name it with --encoding, such as cp1250, cp1251 or cp1252",
            )
        if self._guessed and not self._noted:
            self._noted = True
            word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", line)
            self.notes.append(
                f"not UTF-8, so read as Windows-1252: line {self.number} has "
                f"{word and word[0]!r}; if that is wrong, name the code page with --encoding"
            )

    def _not_decodable(self, number: int) -> BadLine:
        cause = f"it is not valid {self._encoding}; save the whole file as UTF-8, or use --encoding"
        return BadLine(number, cause)


def _marked_encoding(file: BinaryIO) -> str | None:
    start = file.read(4)
    for mark, what in _NOT_TEXT.items():
        if start.startswith(mark):
            raise ClientError(f"it is {what}")
    found = [name for mark, name in _MARKS.items() if start.startswith(mark)]
    found += [name for zeros, name in _UNMARKED.items() if re.match(zeros, start)]
    return found[0] if found else None


def _is_code_page(file: BinaryIO) -> bool:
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
