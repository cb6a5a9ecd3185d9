"""How records look as JSON Lines and as a table."""

import csv
import io
import json
from hashlib import sha256

import pytest

from bbext_chain import Rejected
from bbext_chain.ledger.values import Manifest
from bbext_client.exports import JsonLines, Table


def table_of(*records):
    table = Table()
    table.survey(records)
    text = b"".join([table.head(), *table.render(records)]).decode()
    return list(csv.reader(io.StringIO(text, newline="")))


@pytest.mark.parametrize(
    "cell", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t1", "\r1", " =1", "\uff1d1", "\ufeff=1", "\0=1"]
)
def test_what_a_spreadsheet_would_run_stays_text_in_a_key_a_name_and_a_cell(cell):
    rows = table_of((f"{cell}0", json.dumps({cell: cell, "n": "-1.5e3"}).encode()))
    assert rows == [["key", f"'{cell}", "n"], [f"'{cell}0", f"'{cell}", "-1.5e3"]]


@pytest.mark.parametrize("delimiter", ";\t")
@pytest.mark.parametrize("cell", ["x|=1+1", "x| @A1|-B2|", 'x|"=1+1"', "x\n=1+1", "x\r\n+SUM(A1)"])
def test_a_sheet_that_splits_elsewhere_finds_no_formula_either(cell, delimiter):
    table, records = Table(), [("k", cell.replace("|", delimiter).encode())]
    table.survey(records)
    text = b"".join(table.render(records)).decode()
    for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter):
        assert not any(part.strip(' "').startswith(tuple("=+-@")) for part in row)
    assert text.startswith('k,"x')
    assert text.count("'") >= table.escaped == 1


@pytest.mark.parametrize("cell", ["a; b", "1;-2.5;+3", "list:\n- one (1)\n- two", "a=b;c=d"])
def test_other_text_with_separators_stays_as_it_is(cell):
    assert table_of(("k", cell.encode()))[1] == ["k", cell]


def test_a_file_too_long_for_a_cell_is_listed_by_its_hash_and_a_row_never_is():
    file, row = b"\xff" * 25_000, json.dumps({"text": "x" * 40_000}).encode()
    assert table_of(("a", file), ("b", row), ("c", b"y" * 32_767)) == [
        ["key", "form", "size", "sha256", "text", "value"],
        ["a", "value", "25000", sha256(file).hexdigest(), "", ""],
        ["b", "", "", "", "x" * 40_000, ""],
        ["c", "", "", "", "", "y" * 32_767],
    ]


def test_records_of_every_form_share_one_table():
    assert table_of(
        ("a", b'{"key":"x","n":1.10,"list":[1,"2"],"none":null}'),
        ("b", b"{text"),
        ("c", b"\xff"),
        ("d", Manifest(bytes(32))),
    ) == [
        ["_key", "key", "n", "list", "none", "value", "base64", "form", "size", "sha256"],
        ["a", "x", "1.10", '[1,"2"]', *[""] * 6],
        ["b", *[""] * 4, "{text", *[""] * 4],
        ["c", *[""] * 5, "/w==", *[""] * 3],
        ["d", *[""] * 6, "hash", "0", "0" * 64],
    ]


def test_a_table_has_a_bounded_width():
    with pytest.raises(Rejected, match="jsonl"):
        table_of(("k", json.dumps(dict.fromkeys(range(20_000))).encode()))


@pytest.mark.parametrize("value", ['{"a":1},"key":{}', '{"a":\n1}', "{}{}", '{"a":"\\ud800"}', "1"])
def test_no_value_can_break_out_of_its_line(value):
    (line,) = b"".join(JsonLines().render([("k", value.encode())])).splitlines()
    assert json.loads(line) == {"key": "k", "value": value}
