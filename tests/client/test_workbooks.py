"""Excel workbooks: each cell as the sheet shows it, or a refusal."""

import io
import json
import random
import tracemalloc
import zipfile
from datetime import date
from decimal import Decimal

import openpyxl
import pytest

from bbext_client.bulk.reading import Reading
from bbext_client.bulk.rows import read_records
from bbext_client.bulk.xlsx.formats import Unsupported, show_number
from bbext_client.bulk.xlsx.workbook import workbook_records
from tests.client.test_rows import CLEAN, RECORDS, read, records, refusal
from tests.client.workbooks import workbook

HEADER = '<row><c t="s"><v>0</v></c></row>'


def book(*rows):
    book = openpyxl.Workbook()
    for row in rows or (["id", "a", "b"], [1, "x", "y"], [2, "z"]):
        book.active.append(row)
    return book


def saved(book):
    book.save(file := io.BytesIO())
    return file.getvalue()


def one_cell(cell, **parts):
    return workbook(f"{HEADER}<row>{cell}</row>", **parts)


def test_a_sheet_gives_the_records_of_its_csv():
    people = book(
        ["People"], [], ["ID", "name", "note"], [7, "José Müller", 'a, "b"\nc'], [8, "Zoë"]
    )
    people.active["A4"].number_format = "000"
    people.active.merge_cells("A1:C1")
    found, notes = read(saved(people))
    assert found == RECORDS == records(CLEAN)
    assert "the header is on row 3" in notes
    assert records(saved(people), header_line=3) == RECORDS


def test_cells_are_as_shown_and_hidden_digits_are_noted():
    values = book(list("abcde"), [date(2024, 1, 2), 0.256, True, 0.1 + 0.2, "#N/A"])
    values.active["A2"].number_format = "mm-dd-yy"  # Stored as the reader's own short date.
    values.active["B2"].number_format = "0%"
    [(_, value)], notes = read(saved(values), "a")
    assert list(json.loads(value).values()) == ["2024-01-02", "26%", "TRUE", "0.3", "#N/A"]
    assert "cell B2 is read as '26%': its format '0%' hides part" in notes
    assert "cell E2 is read as '#N/A': it shows an error" in notes


@pytest.mark.parametrize(
    ("number", "code", "text", "exact"),
    [
        ("123456789012345678", "General", "123456789012345678", True),
        ("-1.2E-7", "General", "-0.00000012", True),
        ("1.0049999999999999", "0.00", "1.01", False),
        ("-0.001", "0.00", "0.00", False),
        ("0.5", "#.0#", ".5", True),
        ("0.125", "0.0%", "12.5%", True),
        ("1234", "00000", "01234", True),
        ("-1234567.5", '_("$"* #,##0.00_);[Red]\\("$"#,##0.00\\)', "($1,234,567.50)", True),
        ("0", '0;-0;"-"??', "-", True),
        ("5", "#,##0.00\\ [$€-407]", "5.00 €", True),
        ("1250000", '0.0,,"M"', "1.3M", False),
        ("99999", "0.00E+00", "1.00E+05", False),
        ("5551234567", "[<=9999999]###-####;(###) ###-####", "(555) 123-4567", True),
        ("45293", "dd/mm/yyyy", "02/01/2024", True),
        ("45293.75", "d-mmm-yy", "2-Jan-24", False),
        ("45293", "[$-409]dddd, mmmm d;@", "Tuesday, January 2", False),
        ("45293", "[$-F800]dddd", "2024-01-02", True),
        ("45293.4791666666", "m/d/yyyy h:mm AM/PM", "1/2/2024 11:30 AM", True),
        ("1.5", "[h]:mm:ss", "36:00:00", True),
        ("0.00070949074", "mm:ss.0", "01:01.3", True),
        ("0.04237268519", "mm:ss", "01:01", False),
        ("0.04237268519", "[mm]:ss", "61:01", True),
        ("0.00070601852", "ss", "01", False),
        ("45293", "dddd mmm yyyy", "Tuesday Jan 2024", False),
        ("45293", "ddd d mmm yyyy", "Tue 2 Jan 2024", True),
        ("1.5", "h:mm", "12:00", False),
        ("5", "0.00;[Red]0.00", "5.00", True),
        ("-5", '0.00" CR";0.00', "5.00", True),
        ("-5", ";;;", "", False),
    ],
)
def test_number_formats(number, code, text, exact):
    assert show_number(Decimal(number), code, False) == (text, exact)


@pytest.mark.parametrize(
    ("number", "code"),
    [
        ("0.5", "# ?/?"),
        ("45293", "[$-407]d mmmm"),
        ("45293", "[$-1070000]d/m/yyyy"),
        ("45293", "ggge"),
        ("60", "yyyy-mm-dd"),
        ("-1", "h:mm"),
        ("1e9", "yyyy"),
        ("-5", "0.00;[Red]0.00"),
        ("-5", "0.00_);[Red]0"),
        ("-1234", '"$"#,##0_);[Red]"$"#,##0'),
    ],
)
def test_a_format_is_never_approximated(number, code):
    with pytest.raises(Unsupported):
        show_number(Decimal(number), code, False)


@pytest.mark.parametrize(
    ("cell", "parts", "text"),
    [
        ("<c><f>1+1</f><v>2</v></c>", {}, "2"),
        ("<c><f>1-1</f><v>0</v></c>", {}, "0"),
        ('<c t="str"><f>A9</f><v>a_x000D_\nb_x005F_x0041_</v></c>', {}, "a\nb_x0041_"),
        (
            '<c t="s"><v>1</v></c>',
            {"strings": "<si><r><t>a</t></r><r><t>b</t></r><rPh><t>c</t></rPh></si>"},
            "ab",
        ),
        ('<c t="inlineStr" s="1"><is><t>7</t></is></c>', {"codes": ['"no. "@']}, "no. 7"),
        (
            '<c s="1"><v>1</v></c>',
            {"codes": ["yyyy-m-d"], "settings": '<workbookPr date1904="1"/>'},
            "1904-1-2",
        ),
        ('<c s="1" t="d"><v>2024-01-02</v></c>', {"codes": ["d.m.yy"]}, "2.1.24"),
    ],
    ids=lambda value: value if isinstance(value, str) and value[0] != "<" else "",
)
def test_what_other_programs_write(cell, parts, text):
    assert records(one_cell(cell, **parts))[0][0] == text


@pytest.mark.parametrize(
    ("cell", "parts", "message"),
    [
        ("<c><f>1+1</f><v/></c>", {}, "cell A2 has a formula that was never computed"),
        (
            "<c><f>1+1</f><v>0</v></c>",
            {"settings": '<calcPr fullCalcOnLoad="1"/>'},
            "never computed",
        ),
        ('<c s="1"><v>1.5</v></c>', {"codes": ["# ?/?"]}, "cell A2 has the format '# ?/?'"),
        ('<c><v>1</v></c><c r="C2"><v>1</v></c>', {}, "row 2: column 3 has a value"),
        ('<c r="B2"/><c r="A2"/>', {}, "out of order"),
        ('<c t="s"><v>9</v></c>', {}, "damaged"),
        ("<c><v>1e999999</v></c>", {}, "not a number"),
        ("<c><v>&a;</v></c>", {"prolog": '<!DOCTYPE a [<!ENTITY a "1">]>'}, "DTDForbidden"),
        ("<a>" * 100, {}, "nested too deeply"),
        (f"<c><v>{'1' * 2**22}</v></c>", {}, "is too large"),
        (" " * 2**24, {}, "as in a zip bomb"),
        (
            '<c t="s"><v>1</v></c>' * 2,
            {"strings": f"<si><t>{'x' * 600}</t></si>"},
            "row is too large",
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_shown_is_refused(cell, parts, message):
    assert message in refusal(one_cell(cell, **parts))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.row_dimensions.group(3, hidden=True), "cell A3 is hidden or filtered out"),
        (lambda s: s.column_dimensions.group("B", hidden=True), "show its column"),
        (lambda s: s.merge_cells("B2:B3"), "row 2: the cells B2:B3 are merged"),
        (lambda s: s.merge_cells("B3:C3"), "row 3: the cells B3:C3 are merged"),
        (lambda s: s.append(["Total", 1]) or s.append(["id", "a", "b"]), "row 5: it repeats the"),
        (lambda s: s.parent.copy_worksheet(s), "'Sheet' and 'Sheet Copy' both have a column"),
        (lambda s: s.delete_rows(1), "sheet 'Sheet': row 1: the header has no column 'id'"),
        (lambda s: s.delete_rows(1, 3), "it is empty"),
    ],
)
def test_a_doubtful_layout_is_refused(change, message):
    change((table := book()).active)
    assert message in refusal(saved(table))


def test_the_sheet_with_the_key_is_read_and_the_others_are_named():
    table = book()
    table.copy_worksheet(table.active).sheet_state = "hidden"
    table.create_sheet("Notes", 0).append(["=1+1", "text"])
    found, notes = read(saved(table))
    assert [key for key, _ in found] == ["1", "2"]
    assert notes == "only the sheet 'Sheet' is read, and not 'Notes', 'Sheet Copy'"


def test_another_zip_archive_is_named():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("people.csv", CLEAN)
    assert "no .xlsx workbook; unpack it" in refusal(file.getvalue())


def test_memory_does_not_grow_with_the_strings(seed):
    noise = random.Random(seed)
    strings = "".join(f"<si><t>{noise.randbytes(50).hex() * 40}</t></si>" for _ in range(3000))
    rows = [f'<row><c><v>{i}</v></c><c t="s"><v>{i}</v></c></row>' for i in range(1, 301)]
    header = '<row><c t="s"><v>0</v></c><c><v>1</v></c></row>'
    file = io.BytesIO(workbook(header + "".join(rows), strings))
    records(one_cell("<c><v>1</v></c>"))  # Imports are not counted.
    tracemalloc.start()
    count = sum(1 for _ in read_records(file, Reading("id", 2**23)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 300
    assert peak < len(strings) / 3


def test_a_sheet_is_chosen_by_name_and_read_raw():
    table = book()
    table.create_sheet("Rates").append(["id"])
    table["Rates"].append([0.5])
    table["Rates"]["A2"].number_format = "0%"
    found = workbook_records(io.BytesIO(saved(table)), Reading("id", 99), sheet="rates", raw=True)
    assert [key for _, key, _ in found] == ["0.5"]
