"""From a file's bytes to numbered lines of text, in whatever encoding people saved it."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from bbext_client.bulk.code_pages import WESTERN, doubt_about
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
BYTE_ORDER_MARK = "\ufeff"
_ENDINGS = ("\n", "\r")
_CHUNK = 2**20

_UNDECODED = "\udcff"
_SURROGATE = re.compile(r"[\ud800-\udfff]")
"""Finds that mark, and the half characters that a few encodings, such as UTF-7, can hold."""
_MARK_UNDECODED = "bbext-undecoded"
codecs.register_error(_MARK_UNDECODED, lambda error: (_UNDECODED, error.end))  # type: ignore[attr-defined]

_ISO_2022 = re.compile(r"\x1b\$([@AB]|[()][A-H])")
"""Switches to Japanese, Chinese or Korean in text whose bytes are all ASCII."""


class Lines:
    """A seekable file's lines. Can be read more than once, but only by one reader at a time.

    `number` is that of the last line read.
    """

    def __init__(self, file: IO[bytes], reading: Reading) -> None:
        self.number = 0
        self._cut = False
        self._reading = reading
        self._known = _marked_encoding(file) or reading.encoding
        self._guessed = not self._known and _is_code_page(file)
        self._encoding = self._known or (WESTERN if self._guessed else "utf-8")
        if self._guessed and (doubt := doubt_about(_chunks(file))):
            raise ClientError(
                f"line {_line_of(doubt.word, file)}: it is not UTF-8, and its code page is in "
                f"doubt: it has {doubt}; name the right one with --encoding, such as cp1252 "
                "(Western), cp1250 (Central European), cp1251 (Cyrillic), cp1254 (Turkish), "
                "cp932 (Japanese) or gbk (Chinese)"
            )
        try:
            self._text = io.TextIOWrapper(file, self._encoding, _MARK_UNDECODED)
        except (LookupError, ValueError):
            raise ClientError(f"there is no text encoding {self._known!r}; try cp1250") from None

    def __iter__(self) -> Iterator[str]:
        """The lines, each ending in LF."""
        return self._whole(exact=False)

    def exact(self) -> Iterator[str]:
        """The lines, each with its own ending and any byte-order mark but the file's first."""
        return self._whole(exact=True)

    def pieces(self, size: int, *, exact: bool = False) -> Iterator[str]:
        """The lines, with one of more than `size` characters in several pieces."""
        self._text.seek(0)
        self._text.reconfigure(newline="" if exact else None)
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
            if "\0" in piece:
                raise self._fault("it holds a NUL byte; save the file as UTF-8 text")
            if "\x1b" in piece and not self._known and _ISO_2022.search(piece):
                raise self._fault("it is in ISO 2022; say which with --encoding, as iso2022_jp")
            ends = piece.endswith(_ENDINGS)
            self._cut = len(piece) == size and not ends
            if not piece.isascii():
                self._check_decoded(piece)
                # Files that were joined have a byte-order mark at each seam.
                if starts and (not exact or self.number == 1):
                    piece = piece.lstrip(BYTE_ORDER_MARK)
            starts = ends
            yield piece

    def _whole(self, *, exact: bool) -> Iterator[str]:
        limit = self._reading.limit
        for line in self.pieces(limit + len("\r\n"), exact=exact):
            if len(line) > limit and (self._cut or len(line.rstrip("\r\n")) > limit):
                raise self._fault(f"it is over the limit of {limit} bytes")
            # DOS programs end a file with Ctrl-Z.
            yield line if line.endswith(_ENDINGS) else line.removesuffix("\x1a") + "\n"

    def _check_decoded(self, line: str) -> None:
        if _SURROGATE.search(line):
            raise self._not_decodable()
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


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    while chunk := file.read(_CHUNK):
        yield chunk


def _line_of(word: bytes, file: IO[bytes]) -> int:
    """The number of the first line that holds `word`."""
    feeds = returns = 0
    tail = b""
    for chunk in _chunks(file):
        before, found, _ = (tail + chunk).partition(word)
        tail = b"" if found else before[-len(word) :]
        passed = before.removesuffix(tail)
        feeds, returns = feeds + passed.count(b"\n"), returns + passed.count(b"\r")
        if found:
            break
    return max(feeds, returns) + 1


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
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    valid = invalid = 0
    for chunk in _chunks(file):
        text = decoder.decode(chunk)
        if not text.isascii():
            decoded = len(text.encode("utf-8", "ignore").decode())
            invalid += len(text) - decoded
            valid += decoded - len(text.encode("ascii", "ignore"))
    return invalid + len(decoder.decode(b"", final=True)) > valid
