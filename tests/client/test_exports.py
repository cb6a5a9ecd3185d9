"""How records look as JSON Lines and as a table."""

import csv
import io
import json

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
