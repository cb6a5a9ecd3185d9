"""A workbook's zip archive and the XML in it, read in bounded memory.

openpyxl's own reader keeps every string of a workbook in memory, and does not tell which rows are
hidden or which formulas were never computed.
"""

import posixpath
import zipfile
from collections.abc import Collection, Iterator
from typing import IO, NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder

from defusedxml.ElementTree import DefusedXMLParser  # type: ignore[import-untyped]

from bbext_client.errors import ClientError

_MIB = 2**20
_CHUNK = 2**16
# Real sheets unpack to between 5 and 40 times their size.
_MAX_RATIO, _ALWAYS_FINE = 200, 16 * _MIB
_MAX_ELEMENT = 2 * _MIB
_MAX_DEPTH = 64
_MAX_LISTED = 2**17


class Link(NamedTuple):
    kind: str
    part: str


class Package:
    def __init__(self, file: IO[bytes]) -> None:
        self._largest = max(_ALWAYS_FINE, _MAX_RATIO * file.seek(0, 2))
        self._archive = zipfile.ZipFile(file)
        self._parts = {
            info.filename.replace("\\", "/").lower(): info for info in self._archive.infolist()
        }

    def links(self, part: str) -> dict[str, Link]:
        """The parts that `part` refers to, by id. The archive's own are those of ""."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", name + ".rels")
        if listing.lower() not in self._parts:
            return {}
        return {
            link.attrib["Id"]: Link(
                link.attrib["Type"].rpartition("/")[2],
                posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self.listed(listing, {"Relationships/Relationship"})
        }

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
        picker = _Picker(bare, whole)
        parser = DefusedXMLParser(target=picker, forbid_dtd=True)
        with self._archive.open(self._info(part)) as stream:
            while chunk := stream.read(_CHUNK):
                picker.unfinished += len(chunk)
                parser.feed(chunk)
                if picker.unfinished > _MAX_ELEMENT:
                    raise ValueError(f"an element of {part} is too large")
                yield from picker.found
                picker.found.clear()
        parser.close()
        yield from picker.found

    def _info(self, part: str) -> zipfile.ZipInfo:
        info = self._parts.get(part.lower()) or self._parts.get(unquote(part).lower())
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


class _Picker:
    """A parser's target that builds only the elements that are asked for."""

    def __init__(self, bare: Collection[str], whole: Collection[str]) -> None:
        self.found: list[Element] = []
        self.unfinished = 0
        """About how many bytes the parser and the builder hold."""
        self._bare, self._whole = bare, whole
        self._open = [""]
        self._builder: TreeBuilder | None = None
        self._built_at = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition("}")[2]
        if self._builder is None:
            self.unfinished = 0
            path = f"{self._open[-1]}/{name}"
            if path in self._whole:
                self._builder, self._built_at = TreeBuilder(), len(self._open)
            elif path in self._bare:
                self.found.append(Element(name, attributes))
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
                self.found.append(element)
                self._builder = None

    def close(self) -> None:
        pass
