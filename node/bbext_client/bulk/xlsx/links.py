"""The addresses that a sheet's cells link to."""

import re
from itertools import product
from urllib.parse import unquote

from openpyxl.utils import range_boundaries

from bbext_client.bulk.xlsx.package import Package, link_id
from bbext_client.errors import ClientError

# Four times the links that Excel allows in a sheet. One link may cover a range of cells.
_MAX_LINKED = 2**18
_STRING = r'"(?:[^"]|"")*+"'
_CALL = re.compile(r"\bHYPERLINK\(", re.IGNORECASE)
_FIXED_CALL = re.compile(rf"\s*HYPERLINK\(\s*({_STRING})\s*[,)]", re.IGNORECASE)
_SCHEME = re.compile(r"(https?://|mailto:|tel:|file:///)?")


def sheet_links(package: Package, part: str) -> dict[tuple[int, int], str]:
    """Each linked cell's address, by row and column. Jumps within the workbook are left out."""
    targets = {id: to for id, (kind, to) in package.links(part).items() if kind == "hyperlink"}
    found: dict[tuple[int, int], str] = {}
    if not targets:
        return found
    room = _MAX_LINKED
    for link in package.elements(part, {"hyperlinks/hyperlink"}):
        target = targets.get(link_id(link), "#")
        if target.startswith("#"):
            continue
        if place := link.get("location"):
            target += f"#{place}"
            package.budget.spend(text=len(target))
        left, top, right, bottom = range_boundaries(link.attrib["ref"])
        rows, columns = range(top, bottom + 1), range(left, right + 1)
        if (room := room - max(len(rows), 1) * max(len(columns), 1)) < 0:
            raise ClientError("too many of its cells have links; say --raw to leave the links out")
        found |= dict.fromkeys(product(rows, columns), target)
    return found


def formula_link(formula: str, *, shared: bool) -> str | None:
    """The address that a formula links to: "" if it needs none beside its result, None if unknown.

    A workbook stores only the label of a link that it computes. Other cells repeat a `shared` one.
    """
    if not _CALL.search(formula):
        return ""
    bare = re.sub(_STRING, "", formula)
    if not (_CALL.search(bare) and "," in bare) or re.search(r'(?i)HYPERLINK\(\s*"#', formula):
        return ""
    fixed = _FIXED_CALL.match(formula)
    return fixed[1][1:-1].replace('""', '"') if fixed and not shared else None


def with_link(text: str, target: str) -> str:
    """The text, and the address after it unless the text spells that out."""
    return text if not target or _bare(text) == _bare(target) else f"{text} <{target}>"


def _bare(address: str) -> str:
    return _SCHEME.sub("", unquote(address.strip()).lower(), count=1).rstrip("/")
