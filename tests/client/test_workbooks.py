"""Excel workbooks: each cell as the sheet shows it, or its value where that would lose some."""

import io
import json
import random
import tracemalloc
import zipfile
from datetime import date
from decimal import Decimal

import openpyxl
import pytest
from openpyxl.worksheet.filters import AutoFilter
from openpyxl.worksheet.table import Table

from bbext_client import ClientError
from bbext_client.bulk.reading import Reading
from bbext_client.bulk.rows import read_records
from bbext_client.bulk.xlsx.formats import show_number
from bbext_client.bulk.xlsx.workbook import workbook_records
from tests.client.test_rows import CLEAN, RECORDS, read, records, refusal
from tests.client.workbooks import links, workbook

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


def keys(content, **options):
    found = workbook_records(io.BytesIO(content), Reading("id", 2**20), **options)
    return [key for _, key, _ in found]


def column(code, *values, **parts):
    rows = "".join(f'<row><c s="1"><v>{value}</v></c></row>' for value in values)
    return workbook(HEADER + rows, codes=[code], **parts)


def fields(content, name):
    return [json.loads(value)[name] for _, value in records(content)]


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


def test_cells_are_as_shown_and_a_difference_is_noted():
    values = book(list("abcde"), [date(2024, 1, 2), 0.256, True, 0.1 + 0.2, "#N/A"])
    values.active["A2"].number_format = "mm-dd-yy"  # Stored as the reader's own short date.
    values.active["B2"].number_format = "0%"
    [(_, value)], notes = read(saved(values), "a")
    assert list(json.loads(value).values()) == ["2024-01-02", "25.6%", "TRUE", "0.3", "#N/A"]
    assert "cell B2 is read as '25.6%': its format '0%' would not keep" in notes
    assert "cell E2 is read as '#N/A': it shows an error" in notes


AS_SHOWN = [
    ("123456789012345678", "General", "123456789012345678"),
    ("1234567890123457.0", "General", "1234567890123457"),
    ("1.2345678901234499E+19", "General", "12345678901234500000"),
    ("-1.2E-7", "General", "-0.00000012"),
    ("5", "Standard", "5"),
    ("0.5", "#.0#", ".5"),
    ("0.125", "0.0%", "12.5%"),
    ("123", "00000", "00123"),
    ("1234.4999999999998", "#,##0.00", "1,234.50"),
    ("-1234567.5", '_("$"* #,##0.00_);[Red]\\("$"#,##0.00\\)', "($1,234,567.50)"),
    ("0", '0;-0;"-"??', "-"),
    ("0", '0;-0;"nil"', "nil"),
    ("1", '[=1]"Yes";[=0]"No"', "Yes"),
    ("5", "#,##0.00\\ [$€-407]", "5.00 €"),
    ("1200000", '0.0,,"M"', "1.2M"),
    ("5551234567", "[<=9999999]###-####;(###) ###-####", "(555) 123-4567"),
    ("45293", "dd/mm/yyyy", "02/01/2024"),
    ("45293", "[$-F800]dddd", "2024-01-02"),
    ("45293.4791666666", "m/d/yyyy h:mm AM/PM", "1/2/2024 11:30 AM"),
    ("45293", "ddd d mmm yyyy", "Tue 2 Jan 2024"),
    ("59", "yyyy-mm-dd", "1900-02-28"),
    ("61", "yyyy-mm-dd", "1900-03-01"),
    ("1.5", "[h]:mm:ss", "36:00:00"),
    ("0.64604166", "h:mm:ss AM/PM", "3:30:18 PM"),
    ("0.00070949074", "mm:ss.0", "01:01.3"),
    ("0.04237268519", "[mm]:ss", "61:01"),
    ("5", "0.00;[Red]0.00", "5.00"),
    ("-5", '0.00" CR";0.00', "5.00"),
]
NOT_AS_SHOWN = [
    ("1.0049999999999999", "0.00", "1.005"),
    ("-0.001", "0.00", "-0.001"),
    ("0.0449", "0%", "4.49%"),
    ("1234.5", '#,##0" kg"', "1,234.5 kg"),
    ("1.5", "0.", "1.5"),
    ("0.4", "#", ".4"),
    ("0", "#", "0"),
    ("1234567.5", "000-0000", "1234567.5"),
    ("5", "###-####", "5"),
    ("99999", "0.00E+00", "9.9999E+04"),
    ("12345", "##0.0E+0", "12345"),
    ("1250000", '0.0,,"M"', "1.25M"),
    ("5000", "#,##0,", "5000"),
    ("0.5", "# ?/?", "0.5"),
    ("2.5", "0.0 m", "2.5"),
    ("-5", ";;;", "-5"),
    ("0", ";;;", "0"),
    ("0", "0;-0;", "0"),
    ("0", '"secret"', "0"),
    ("7", '"Yes";"Yes";"No"', "7"),
    ("-5", "0.00;[Red]0.00", "-5.00"),
    ("-5", "0.00_);[Red]0", "-5"),
    ("-1234", '"$"#,##0_);[Red]"$"#,##0', "-$1,234"),
    ("-5", "[<0]0;0", "-5"),
    ("12", "[DBNum1]General", "12"),
    ("9206", "d-mmm-yy", "1925-03-15"),
    ("45293.75", "dd/mm/yyyy", "2024-01-02 18:00:00"),
    ("45293.7500115741", "dd/mm/yyyy hh:mm", "2024-01-02 18:00:01"),
    ("45293.7500028935", "dd/mm/yyyy hh:mm:ss", "2024-01-02 18:00:00.250"),
    ("45293.75", "h:mm", "2024-01-02 18:00:00"),
    ("45293", "[$-409]dddd, mmmm d;@", "2024-01-02"),
    ("45293", "dddd mmm yyyy", "2024-01-02"),
    ("45293", "d mmmmm yyyy", "2024-01-02"),
    ("45293", "[$-407]d. mmmm yyyy", "2024-01-02"),
    ("45293", "[$-1070000]d/m/yyyy", "2024-01-02"),
    ("45293", "ggge", "2024-01-02"),
    ("0.04237268519", "mm:ss", "01:01:01"),
    ("0.00070601852", "ss", "00:01:01"),
    ("1.5", "h:mm", "36:00:00"),
    ("1.5000115741", "[h]:mm", "36:00:01"),
    ("-0.0625", "h:mm", "-1:30:00"),
    ("0.5", "yyyy-mm-dd", "12:00:00"),
    ("0", "yyyy-mm-dd", "0"),
    ("60", "yyyy-mm-dd", "60"),
    ("-1", "yyyy-mm-dd", "-1"),
    ("1e9", "yyyy", "1000000000"),
]


@pytest.mark.parametrize(("number", "code", "text"), AS_SHOWN)
def test_a_format_that_shows_the_whole_value_is_applied(number, code, text):
    assert show_number(Decimal(number), code, False)[:2] == (text, True)


@pytest.mark.parametrize(("number", "code", "text"), NOT_AS_SHOWN)
def test_a_format_is_never_approximated(number, code, text):
    assert show_number(Decimal(number), code, False)[:2] == (text, False)


def test_values_that_differ_never_give_one_text(seed):
    noise = random.Random(seed)
    steps = map(Decimal, ("0", "0.0001", "0.5", "1", "7", "31", "1000", "36525"))
    starts = (0, 1, 60, noise.randrange(100), noise.randrange(50_000))
    numbers = {sign * (start + step) for step in steps for start in starts for sign in (1, -1)}
    for code in {code for _, code, _ in AS_SHOWN + NOT_AS_SHOWN}:
        since_1904 = noise.random() < 0.5
        texts = {show_number(number, code, since_1904).text for number in numbers}
        assert len(texts - {""}) == len(numbers), code


@pytest.mark.parametrize(
    ("id", "value", "text"),
    [
        (7, 1234.5, "1,234.50"),
        (5, -5, "-5"),
        (44, 0, "0.00"),
        (12, 0.25, "0.25"),
        (15, 45731, "2025-03-15"),
        (22, 45731.5, "2025-03-15 12:00"),
        (31, 45731, "2025-03-15"),
        (32, 0.5, "12:00:00"),
        (34, 0.5, "12:00:00"),
        (81, 45731, "2025-03-15"),
        (59, 7.5, "7.5"),
    ],
)
def test_a_built_in_format_assumes_no_country(id, value, text):
    assert keys(column(id, value)) == [text]


def test_a_currency_that_the_file_holds_is_kept():
    styles = """<s><numFmts><numFmt numFmtId="7" formatCode='"£"0.00'/></numFmts>"""
    styles += '<cellXfs><xf/><xf numFmtId="7"/></cellXfs></s>'
    assert keys(column(7, 5, parts={"f.xml": styles})) == ["£5.00"]


def test_a_style_with_an_extension_keeps_its_place():
    either = "<AlternateContent><Choice><xf/></Choice><Fallback><xf/></Fallback></AlternateContent>"
    styles = f'<s><cellXfs>{either}<xf numFmtId="9"/><xf/></cellXfs></s>'
    assert keys(column(9, 0.5, parts={"f.xml": styles})) == ["50%"]


def test_dates_in_two_orders_do_not_meet_in_a_column():
    cells = [(1, 45293), (2, 45323), (2, 45335)]
    rows = "".join(f'<row><c s="{style}"><v>{day}</v></c></row>' for style, day in cells)
    content = workbook(HEADER + rows, codes=["dd/mm/yyyy", "mm/dd/yyyy"])
    assert keys(content) == ["02/01/2024", "2024-02-01", "02/13/2024"]


@pytest.mark.parametrize(
    ("code", "value", "text"),
    [
        ("00000", 123, "123"),
        ("0%", 0.0449, "0.0449"),
        ("General", "0.30000000000000004", "0.30000000000000004"),
        ("General", "4.4900000000000002E-2", "0.0449"),
        ("dd/mm/yyyy", 45293, "2024-01-02"),
        ("dd/mm/yyyy", 45293.75, "2024-01-02T18:00:00"),
        (22, 45293, "2024-01-02T00:00:00"),
        (31, 45293, "2024-01-02"),
        ("h:mm AM/PM", 0.75, "18:00:00"),
        ("[h]:mm", 1.5, "PT36H00M00S"),
    ],
)
def test_raw_gives_the_stored_value(code, value, text):
    assert keys(column(code, value), raw=True) == [text]


def test_raw_counts_dates_from_the_workbooks_own_start():
    content = column(14, 0, 43831, settings='<workbookPr date1904="true"/>')
    assert keys(content, raw=True) == keys(content) == ["1904-01-01", "2024-01-02"]


def test_a_link_is_kept_in_the_record_and_not_in_its_key():
    table = book(["id", "a"], [1, "open"], [2, "www.b.example"], [3, "c@d.example"], [4, "up"])
    targets = {"A2": "https://a.example/1", "B1": "https://a.example", "B2": "scans/a.pdf"}
    targets |= {"B3": "http://www.b.example/", "B4": "mailto:c@d.example", "B5": "#Sheet!A1"}
    for cell, target in targets.items():
        table.active[cell].hyperlink = target
    content = saved(table)
    assert fields(content, "a") == ["open <scans/a.pdf>", "www.b.example", "c@d.example", "up"]
    assert fields(content, "id")[0] == "1 <https://a.example/1>"
    assert keys(content) == ["1", "2", "3", "4"]
    (*_, first), *_ = workbook_records(io.BytesIO(content), Reading("id", 99), raw=True)
    assert json.loads(first) == {"id": "1", "a": "open"}


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        ('HYPERLINK("https://a.example","open")', "open <https://a.example>"),
        ("HYPERLINK(B2)", "open"),
        ('HYPERLINK("#A"&amp;B2,"open")', "open"),
        ('IF(B2,"HYPERLINK(a,b)","open")', "open"),
    ],
)
def test_a_formula_may_hold_a_link(formula, text):
    assert fields(one_cell(f'<c t="str"><f>{formula}</f><v>open</v></c>'), "id") == [text]


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        ('<c t="str"><f>HYPERLINK("https://"&amp;B2,"open")</f><v>open</v></c>', "open"),
        ('<c t="e" vm="1"><v>#VALUE!</v></c>', "#VALUE!"),
    ],
)
def test_what_text_cannot_hold_is_left_out_only_on_request(cell, text):
    assert "say --raw" in refusal(one_cell(cell))
    assert keys(one_cell(cell), raw=True) == [text]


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
        ('<c s="1" t="d"><v>2024-01-02</v></c>', {"codes": ["d.m.yyyy"]}, "2.1.2024"),
        ('<c s="1" t="d"><v>18:30:00</v></c>', {"codes": ["h:mm"]}, "18:30"),
        ('<c s="1" t="d"><v>1850-01-02</v></c>', {"codes": ["d.m.yyyy"]}, "1850-01-02"),
        (
            '<c s="1" t="d"><v>2024-01-02T01:00+02:00</v></c>',
            {"codes": [22]},
            "2024-01-02T01:00+02:00",
        ),
        ('<c t="d"><v>2024-01-02</v></c>', {}, "2024-01-02"),
        ('<c t="inlineStr" s="1"><is><t>a</t></is></c>', {"codes": [";;;"]}, "a"),
        ('<c t="b" s="1"><v>0</v></c>', {"codes": [";;;"]}, "FALSE"),
        ('<x:c xmlns:x="x"><x:v>1</x:v></x:c>', {}, "1"),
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
        ('<c t="inlineStr"><f>A9</f></c>', {}, "never computed"),
        ('<c><v>1</v></c><c r="C2"><v>1</v></c>', {}, "row 2: column 3 has a value"),
        ('<c r="B2"/><c r="A2"/>', {}, "out of order"),
        ('<c t="s"><v>9</v></c>', {}, "damaged"),
        ("<c><v>1e999999</v></c>", {}, "not a number"),
        ("<c><v>&a;</v></c>", {"prolog": '<!DOCTYPE a [<!ENTITY a "1">]>'}, "a document type"),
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
        (lambda s: s.column_dimensions.group("D", hidden=True) or s.cell(2, 4, 1), "with no name"),
        (lambda s: s.merge_cells("B2:B3"), "row 2: the cells B2:B3 are merged"),
        (lambda s: s.merge_cells("B3:C3"), "row 3: the cells B3:C3 are merged"),
        (lambda s: s.append(["Total", 1]) or s.append(["id", "a", "b"]), "row 5: it repeats the"),
        (lambda s: s.parent.copy_worksheet(s), "'Sheet', 'Sheet Copy' each have a column"),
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


def test_a_sheet_is_chosen_by_name():
    table = book()
    for name in ("Rates", "Old"):
        table.create_sheet(name).append(["id"])
        table[name].append([name])
    table["Old"].sheet_state = "hidden"
    content = saved(table)
    assert "'Sheet', 'Rates' each have a column 'id'; choose one with --sheet" in refusal(content)
    assert "--sheet takes 'Sheet', 'Rates', 'Old'" in refusal(content, key="other")
    assert keys(content, sheet="rates ") == ["Rates"]
    assert keys(content, sheet="Old") == ["Old"]
    with pytest.raises(ClientError, match="no sheet 'New'; give --sheet one of 'Sheet', 'Rates'"):
        keys(content, sheet="New")


def test_hidden_rows_and_columns_are_read_with_a_note():
    table = book()
    table.active.row_dimensions.group(3, hidden=True)
    table.active.column_dimensions.group("B", hidden=True)
    found, notes = read(saved(table))
    assert found == records(saved(book()))
    assert "the hidden column B is read" in notes
    assert "hidden rows, such as row 3, are read" in notes


@pytest.mark.parametrize("in_table", [False, True])
def test_rows_that_a_filter_hides_are_read_only_on_request(in_table):
    sheet, chosen = book().active, AutoFilter("A1:C3")
    chosen.add_filter_column(0, ["1"])
    if in_table:
        sheet.add_table(Table(displayName="People", ref="A1:C3", autoFilter=chosen))
    else:
        sheet.auto_filter = chosen
    assert len(records(saved(sheet.parent))) == 2
    sheet.row_dimensions[3].hidden = True
    assert "row 3: it is filtered out" in refusal(saved(sheet.parent))
    assert len(records(saved(sheet.parent), header_line=1)) == 2


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("people.csv", CLEAN, "no .xlsx workbook; unpack it"),
        ("content.xml", "<a/>", ".ods; save it as .xlsx"),
        ("_rels/.rels", links(officeDocument="xl/workbook.bin"), ".xlsb; save it as .xlsx"),
    ],
    ids=["zip", "ods", "xlsb"],
)
def test_another_zip_archive_is_named(name, content, message):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    assert message in refusal(file.getvalue())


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
