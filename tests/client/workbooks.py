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


def workbook(rows, strings="", codes=(), settings="", prolog=""):
    """String 0 is "id", and style 0 is General. `strings` and `codes` follow them."""
    formats = [
        f'<numFmt numFmtId="{164 + i}" formatCode={quoteattr(c)}/>' for i, c in enumerate(codes)
    ]
    styles = [f'<xf numFmtId="{164 + i}"/>' for i in range(len(codes))]
    parts = {
        "_rels/.rels": links(officeDocument="xl/book.xml"),
        "xl/_rels/book.xml.rels": links(worksheet="a.xml", sharedStrings="s.xml", styles="/f.xml"),
        "xl/book.xml": f'<workbook {MAIN} xmlns:r="{LINKS}">{settings}'
        '<sheets><sheet name="A" r:id="worksheet"/></sheets></workbook>',
        "xl/a.xml": f"{prolog}<worksheet {MAIN}><sheetData>{rows}</sheetData></worksheet>",
        "xl/s.xml": f"<sst {MAIN}><si><t>id</t></si>{strings}</sst>",
        "f.xml": f"<styleSheet {MAIN}><numFmts>{''.join(formats)}</numFmts>"
        f"<cellXfs><xf/>{''.join(styles)}</cellXfs></styleSheet>",
    }
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()
