"""Files as people save them."""

import io
import json
import tracemalloc

import pytest

from bbext_client import ClientError
from bbext_client.bulk.lines import Lines
from bbext_client.bulk.load import Batches
from bbext_client.bulk.rows import read_records

CLEAN = 'id,name,note\n007,José Müller,"a, ""b""\nc"\n8,Zoë,\n'
RECORDS = [
    ("007", '{"id":"007","name":"José Müller","note":"a, \\"b\\"\\nc"}'.encode()),
    ("8", '{"id":"8","name":"Zoë","note":""}'.encode()),
]


def records(content, encoding=None, keep_case=False):
    data = content.encode() if isinstance(content, str) else content
    return list(read_records(Lines(io.BytesIO(data), encoding, 1000), "id", keep_case))


def divided_by(delimiter):
    return CLEAN.replace(",", delimiter).replace(f"a{delimiter} ", "a, ")


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN[:-1],
    "ctrl-z": CLEAN + "\x1a",
    "semicolons": divided_by(";"),
    "excel unicode text": divided_by("\t").replace("\n", "\r\n").encode("utf-16"),
    "spaces after commas": divided_by(", "),
    "sep line": "sep=;\n" + divided_by(";"),
    "blank rows": "\n" + CLEAN.replace("\n8", "\n\n,,\n \n8") + "\n\n",
    "title": "People,,\n\n" + CLEAN,
    "title as wide as the table": "People, March 1, 2024\n" + CLEAN,
    "title like the key": "ID\n" + CLEAN,
    "title with a quote": '"Best people\n' + CLEAN,
    "header case": CLEAN.replace("id,name", "ID, Name "),
    "empty last column": CLEAN.replace("note\n", "note,\n").replace('c"', 'c",'),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_table_gives_the_clean_records(name):
    assert records(SAVED[name]) == RECORDS


def test_a_single_column_and_kept_case():
    assert records("Title\nID\n 1 \n", keep_case=True) == [("1", b'{"ID":" 1 "}')]


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Иван"), ("cp1250", "Łódź"), ("cp932", "東京")]
)
def test_another_code_page_must_be_named(encoding, name):
    data = f"id,name\n1,x\n2,{name}\n".encode(encoding)
    with pytest.raises(ClientError, match=r"line 3: .*--encoding"):
        records(data)
    assert json.loads(records(data, encoding)[1][1])["name"] == name


def test_json_numbers_keep_their_digits():
    numbers = f"[0.10,1E+400,-0,{'9' * 60}.{'1' * 60}]"
    content = f'\ufeff{{"ID": 1.50, "n": {numbers}, "s": "\\u00e9"}}\r\n\r\n'
    assert records(content) == [("1.50", f'{{"ID":1.50,"n":{numbers},"s":"é"}}'.encode())]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (b"PK\x03\x04", "save it as CSV"),
        ("key,name\n1,a\n", "line 1: the header has no column 'id'; it has 'key', 'name'"),
        ("key,name\n1,a\n2,id\n3,b\n", "line 1: the header has no column"),
        ("id,a;id\n", "line 1: either ',' or ';'"),
        ("id,Name,name\n", "line 1: two columns are named 'name'"),
        ("id,,b\n1,2,3\n", "line 2: column 2 has a value"),
        ('id,a\n1,"x\ny"\n2,b,c\n', "line 4: it has 3 cells"),
        ("id,a\n1\n", "line 2: it has 1 cell"),
        ("id,a\n1,a\nid,a\n", "line 3: it repeats the header"),
        ("id,a\n ,a\n", "line 2: the key field 'id' is empty"),
        (f"id,a\n{'k' * 513},a\n", "line 2: the key has 513"),
        ('id,a\n1,"x\n2,y\n', "line 2: a quote is never closed"),
        ('id,a\n1,"x\n' + "2,y\n" * 500, "line 2: the row is too large"),
        ('id,a\n1,"x"y\n', "line 2: text follows a closing quote"),
        ("id,a\n1," + "x" * 1000, "line 2: it is over the limit"),
        ("id,a\n1," + "é" * 600, "line 2: the row is too large"),
        ("id,a\n1,\0\n", "line 2: it holds a NUL"),
        ("id,a\n1,éé\n".encode() + b"2,\xe9\n", "line 3: it is not valid utf-8"),
        ("id,a\n1,a\n".encode("utf-16")[:-1], "line 2: it is not valid utf-16"),
        ('[{"id": 1}]', "line 1: this is a JSON array"),
        ('# people\n{"id": 1}', "line 1: only JSON objects"),
        ('{"id": 1}\n{"id": 2,\n', "line 2: not a whole JSON object"),
        ('{"id": 1}\n[1]\n', "line 2: it is not a JSON object"),
        ('{"id": 1, "id": 2}', "line 1: the field 'id' is given twice"),
        ('{"id": 1, "n": NaN}', "line 1: NaN is not JSON"),
        ('{"id": null}', "line 1: the key field 'id' is neither"),
        ('{"id": "\\ud800"}', "line 1: a \\u escape"),
        ('{"key": 1}', "line 1: it has no field 'id'"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_what_is_malformed_gets_its_line_and_cause(content, message):
    with pytest.raises(ClientError) as raised:
        records(content)
    assert message in str(raised.value)


def test_memory_does_not_grow_with_the_file(tmp_path):
    (path := tmp_path / "large.csv").write_text("id,a\n" + f"1,{'x' * 4000}\n" * 5000)
    with path.open("rb") as file, (tmp_path / "spool").open("w+b") as spool:
        tracemalloc.start()
        batches = Batches(read_records(Lines(file, None, 2**23), "id", False), spool, 2**23)
        rows = sum(count for count, _ in batches)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert rows == 5000
    assert peak < path.stat().st_size / 3
