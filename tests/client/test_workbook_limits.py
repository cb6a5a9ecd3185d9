"""Small workbooks that expand to a great deal are refused, and large honest ones are not."""

import io
import zipfile

import pytest

from bbext_client import ClientError
from bbext_client.bulk.reading import Reading
from bbext_client.bulk.xlsx import budget, package
from bbext_client.bulk.xlsx.workbook import workbook_records
from tests.client.workbooks import LINKS, links, workbook

KEY = '<c t="s"><v>0</v></c>'
ONE = "<c><v>1</v></c>"
TABLE = f"<row>{KEY}</row><row>{ONE}</row>"
LONG = f"<si><t>{'x' * 32_000}</t></si>"
STRING = '<c t="s"><v>1</v></c>'
FAR = '<c r="XFD1"><v>1</v></c>'
LINKED = {"xl/_rels/a.xml.rels": links(hyperlink="https://a.example/" + "x" * 30_000)}


def table(titles, cells, count, **parts):
    return workbook(f"<row>{KEY}{titles}</row>" + f"<row>{ONE}{cells}</row>" * count, **parts)


def sheets_of_one_part(count):
    sheets = "".join(f'<sheet name="{i}" r:id="worksheet"/>' for i in range(count))
    book = f'<workbook xmlns:r="{LINKS}"><sheets>{sheets}</sheets></workbook>'
    return table("", "", 3000, parts={"xl/book.xml": book})


def link(area):
    return f'<hyperlinks><hyperlink ref="{area}" r:id="hyperlink"/></hyperlinks>'


# Each takes how many times to repeat what it is made of.
BOMBS = {
    "one long string in every cell": lambda n: table(ONE, STRING, n, strings=LONG),
    "a long name in every record": lambda n: table(STRING, "", n, strings=LONG),
    "a long link in every cell": lambda n: table("", "", n, after=link(f"A2:A{n}"), parts=LINKED),
    "sheets of one part": lambda n: sheets_of_one_part(n // 40),
    "a header as wide as the sheet": lambda n: table(FAR, "", n),
    "rows as wide as the sheet": lambda n: table("", '<c r="XFD1" t="str"><v> </v></c>', n),
    "a long format": lambda n: table(ONE, '<c s="1"><v>1</v></c>', n, codes=["0" * 250]),
    "long numbers": lambda n: table(ONE, '<c s="1"><v>1e300</v></c>', n, codes=["#,##0"]),
    "empty elements": lambda n: workbook(TABLE + "<a/>" * 20 * n),
    "empty strings": lambda n: workbook(TABLE, strings="<si/>" * 15 * n),
}


def count(content):
    return sum(1 for _ in workbook_records(io.BytesIO(content), Reading("id", 2**23)))


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(budget, "_FREE_STEPS", 2**12)


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize("name", BOMBS)
def test_work_is_in_proportion_to_the_file(name):
    with pytest.raises(ClientError, match="it expands to far more"):
        count(BOMBS[name](4000))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one long string in every cell", "empty elements"])
def test_the_real_budget_stops_a_bomb(name):
    with pytest.raises(ClientError, match="it expands to far more"):
        count(BOMBS[name](200_000))


@pytest.mark.usefixtures("small_budget")
def test_an_honest_sheet_earns_its_budget():
    cells = '<c r="A{0}"><v>{0}</v></c><c r="B{0}" s="1"><v>0</v></c>'
    rows = "".join(f'<row r="{i}">{cells.format(i)}</row>' for i in range(2, 3002))
    assert count(workbook(f"<row>{KEY}{ONE}</row>{rows}", codes=[43])) == 3000


@pytest.mark.parametrize(
    "parts",
    [
        {"before": '<dimension ref="A1:XFD1048576"/>'},
        {"before": "<cols>" + '<col min="1" max="99999999" hidden="1"/>' * 10_000 + "</cols>"},
        {"after": '<mergeCells><mergeCell ref="A3:XFD1048576"/></mergeCells>'},
    ],
    ids=["dimension", "hidden columns", "merged cells"],
)
def test_a_range_is_not_expanded(parts):
    assert count(workbook(TABLE, **parts)) == 1


def test_a_link_over_the_whole_sheet_is_refused():
    with pytest.raises(ClientError, match="too many of its cells have links; say --raw"):
        count(workbook(TABLE, after=link("A1:XFD1048576"), parts=LINKED))


def test_the_names_that_the_parser_keeps_are_bounded():
    with pytest.raises(ClientError, match="too many kinds"):
        count(workbook(TABLE + "".join(f"<name{i}/>" for i in range(20_000))))


def test_the_directory_is_bounded(monkeypatch):
    monkeypatch.setattr(package, "_MAX_DIRECTORY", 2**17)
    with zipfile.ZipFile(file := io.BytesIO(workbook(TABLE)), "a") as archive:
        for i in range(3):
            archive.writestr(str(i) * 50_000, "")
    with pytest.raises(ClientError, match="too many parts"):
        count(file.getvalue())
