"""A workbook's zip archive and the XML in it, read in bounded memory.

openpyxl's own reader keeps every string of a workbook in memory, and does not tell which rows are
hidden or which formulas were never computed.
"""

import posixpath
import zipfile
from collections.abc import Collection, Iterator
from typing import IO, NamedTuple, NoReturn, cast
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers.expat import ParserCreate

from bbext_client.bulk.xlsx.budget import Budget
from bbext_client.errors import ClientError

_MIB = 2**20
_CHUNK = 2**16
# Real sheets unpack to between 5 and 40 times their size.
_MAX_RATIO, _ALWAYS_FINE = 200, 16 * _MIB
_MAX_ELEMENT = 2 * _MIB
_MAX_DEPTH = 64
_MAX_LISTED = 2**17
# The parser keeps each name of an element or attribute. All of the standard's are far shorter.
_MAX_NAMES = 2**16
# An entry of 50 bytes takes ten times that in memory. This is room for 100,000 parts.
_MAX_DIRECTORY = 8 * _MIB


class Link(NamedTuple):
    kind: str
    target: str
    """A part's name, or for a hyperlink its address."""


def link_id(element: Element) -> str:
    return next((id for name, id in element.items() if name.endswith(":id")), "")


class Package:
    def __init__(self, file: IO[bytes]) -> None:
        size = file.seek(0, 2)
        self.budget = Budget(size)
        self._largest = max(_ALWAYS_FINE, _MAX_RATIO * size)
        self._archive = zipfile.ZipFile(cast(IO[bytes], _ShortReads(file)))
        self._parts = {
            info.filename.replace("\\", "/").lower(): info for info in self._archive.infolist()
        }

    def __contains__(self, part: str) -> bool:
        return self._find(part) is not None

    def links(self, part: str) -> dict[str, Link]:
        """What `part` refers to, by id. The archive's own links are those of ""."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", name + ".rels")
        links: dict[str, Link] = {}
        if listing not in self:
            return links
        for link in self.listed(listing, {"Relationships/Relationship"}):
            kind, target = link.attrib["Type"].rpartition("/")[2], link.get("Target", "")
            if kind != "hyperlink":
                path = posixpath.join(folder, target.replace("\\", "/"))
                target = posixpath.normpath(path).lstrip("/")
                self.budget.spend(pieces=len(folder))
            links[link.attrib["Id"]] = Link(kind, target)
        return links

    def listed(self, part: str, paths: Collection[str]) -> Iterator[Element]:
        """Like `elements`, for a part whose content is kept in memory."""
        if self._info(part).file_size > 4 * _ALWAYS_FINE:
            raise ClientError(f"its part {part} is too large; save the sheet as CSV")
        for count, element in enumerate(self.elements(part, paths)):
            if count == _MAX_LISTED:
                raise ClientError(f"its part {part} lists too much; save the sheet as CSV")
            yield element

    def elements(
        self, part: str, bare: Collection[str], whole: Collection[str] = ()
    ) -> Iterator[Element]:
        """The elements at these paths, each "parent/name" without namespaces.

        A `bare` one comes as it starts, with its attributes alone.
        """
        info, picker = self._info(part), _Picker(bare, whole)
        names: dict[str, str] = {}
        # Prefixes are not resolved, since that would copy a namespace's address into every name.
        parser = ParserCreate(intern=names)
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = _refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = picker.start, picker.end
        parser.CharacterDataHandler = picker.data
        with self._archive.open(info) as stream:
            while chunk := stream.read(_CHUNK):
                picker.unfinished += len(chunk)
                parser.Parse(chunk)
                if picker.unfinished > _MAX_ELEMENT or sum(map(len, names)) > _MAX_NAMES:
                    raise ValueError(f"an element of {part} is too large, or it has too many kinds")
                self.budget.earn(len(chunk) * info.compress_size / info.file_size)
                self.budget.spend(steps=picker.started, xml=len(chunk))
                yield from picker.take()
        parser.Parse(b"", True)
        yield from picker.take()

    def _find(self, part: str) -> zipfile.ZipInfo | None:
        self.budget.spend(pieces=len(part))
        return self._parts.get(part.lower()) or self._parts.get(unquote(part).lower())

    def _info(self, part: str) -> zipfile.ZipInfo:
        info = self._find(part)
        if info is None:
            raise ValueError(f"{part} is missing")
        if (
            info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            or info.flag_bits & 1
        ):
            raise ValueError(f"{part} is encrypted, or packed in an unusual way")
        # zipfile unpacks no more than the size that is declared.
        if info.file_size > self._largest:
            raise ClientError(
                f"its part {part} unpacks to {info.file_size} bytes, over {_MAX_RATIO} times the "
                "file, as in a zip bomb; if it is sound, save the sheet as CSV"
            )
        return info


class _ShortReads:
    """A file that refuses a long read. zipfile makes only one, of the archive's directory."""

    def __init__(self, file: IO[bytes]) -> None:
        self._read = file.read
        self.seek, self.tell, self.seekable = file.seek, file.tell, file.seekable

    def read(self, size: int = -1) -> bytes:
        if size > _MAX_DIRECTORY:
            raise ValueError("it has too many parts")
        return self._read(size)


def _refuse_doctype(*_: object) -> NoReturn:
    """Only a document type can declare entities, which expand without bound or name files."""
    raise ValueError("its XML declares a document type")


class _Picker:
    """A parser's handlers that build only the elements that are asked for."""

    def __init__(self, bare: Collection[str], whole: Collection[str]) -> None:
        self.started = 0
        self.unfinished = 0
        """About how many bytes the parser and the builder hold."""
        self._found: list[Element] = []
        self._bare, self._whole = bare, whole
        self._open = [""]
        self._builder: TreeBuilder | None = None
        self._built_at = 0

    def take(self) -> list[Element]:
        """The elements found since the last call, from which `started` counts too."""
        found, self._found, self.started = self._found, [], 0
        return found

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.started += 1
        name = tag.rpartition(":")[2]
        if self._builder is None:
            self.unfinished = 0
            path = f"{self._open[-1]}/{name}"
            if path in self._whole:
                self._builder, self._built_at = TreeBuilder(), len(self._open)
            elif path in self._bare:
                self._found.append(Element(name, attributes))
            elif name in ("AlternateContent", "Fallback"):
                # What a program offers to those that lack its extension belongs to the parent.
                name = self._open[-1]
        if self._builder is not None:
            self._builder.start(name, attributes)
        self._open.append(name)
        if len(self._open) > _MAX_DEPTH:
            raise ValueError("its XML is nested too deeply")

    def data(self, text: str) -> None:
        if self._builder is not None:
            self._builder.data(text)

    def end(self, tag: str) -> None:
        name = self._open.pop()
        if self._builder is not None:
            element = self._builder.end(name)
            if len(self._open) == self._built_at:
                self._found.append(element)
                self._builder = None
