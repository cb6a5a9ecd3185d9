"""Workbooks from raw XML, for what openpyxl does not write: shared results, damage and bombs."""

import io
import zipfile
from xml.sax.saxutils import quoteattr

MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def links(**targets):
    listed = (
        f'<Relationship Id="{k}" Type="{LINKS}/{k}" Target="{v}"/>' for k, v in targets.items()
    )
    return f"<Relationships>{''.join(listed)}</Relationships>"


def workbook(rows, strings="", codes=(), settings="", prolog="", before="", after="", parts=()):
    """String 0 is "id", and style 0 is General. `strings` and `codes` follow them.

    A code that is a number names a built-in format. `before` and `after` stand around the rows.
    """
    own = {164 + i: code for i, code in enumerate(codes) if isinstance(code, str)}
    formats = [f'<numFmt numFmtId="{id}" formatCode={quoteattr(c)}/>' for id, c in own.items()]
    ids = [164 + i if isinstance(code, str) else code for i, code in enumerate(codes)]
    styles = [f'<xf numFmtId="{id}"/>' for id in ids]
    parts = {
        "_rels/.rels": links(officeDocument="xl/book.xml"),
        "xl/_rels/book.xml.rels": links(worksheet="a.xml", sharedStrings="s.xml", styles="/f.xml"),
        "xl/book.xml": f'<workbook {MAIN} xmlns:r="{LINKS}">{settings}'
        '<sheets><sheet name="A" r:id="worksheet"/></sheets></workbook>',
        "xl/a.xml": f'{prolog}<worksheet {MAIN} xmlns:r="{LINKS}">{before}'
        f"<sheetData>{rows}</sheetData>{after}</worksheet>",
        "xl/s.xml": f"<sst {MAIN}><si><t>id</t></si>{strings}</sst>",
        "f.xml": f"<styleSheet {MAIN}><numFmts>{''.join(formats)}</numFmts>"
        f"<cellXfs><xf/>{''.join(styles)}</cellXfs></styleSheet>",
        **dict(parts),
    }
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()
