"""Files as people save them."""

import gzip
import io
import json
import tracemalloc
from functools import partial

import pytest

from bbext_client import ClientError
from bbext_client.bulk.edits import read_edits
from bbext_client.bulk.load import Batches
from bbext_client.bulk.reading import Reading
from bbext_client.bulk.rows import read_records

# The time of day would end up in the names of tests.
gzipped = partial(gzip.compress, mtime=0)

CLEAN = 'id,name,note\n007,José Müller,"a, ""b""\nc"\n8,Zoë,\n'
RECORDS = [
    ("007", '{"id":"007","name":"José Müller","note":"a, \\"b\\"\\nc"}'.encode()),
    ("8", '{"id":"8","name":"Zoë","note":""}'.encode()),
]


def read(content, key="id", limit=1000, **options):
    """The records, and all the notes as one text."""
    data = content.encode() if isinstance(content, str) else content
    reading = Reading(key, limit, **options)
    return list(read_records(io.BytesIO(data), reading)), "\n".join(reading.notes.values())


def records(content, encoding=None, **options):
    return read(content, encoding=encoding, **options)[0]


def refusal(content, **options):
    with pytest.raises(ClientError) as raised:
        read(content, **options)
    return str(raised.value)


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
    "blank line before each row": CLEAN.replace("\n0", "\n\n0").replace("\n8", "\n\n8"),
    "gzip": gzipped(CLEAN.encode("cp1252")),
    "gzip in two members": gzipped(b"id,") + gzipped(CLEAN[3:].encode()),
    "json array": b" [" + b" ,\r\n".join(value for _, value in RECORDS) + b"]\n",
    "json array, indented": json.dumps([json.loads(v) for _, v in RECORDS], indent=1).encode(
        "utf-16"
    ),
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


def test_half_a_character_in_a_named_encoding_gets_its_line():
    assert "line 2: it is not valid utf-7" in refusal("id,a\n1,+2AA-\n", encoding="utf-7")


def test_json_numbers_keep_their_digits():
    numbers = f"[0.10,1E+400,-0,{'9' * 60}.{'1' * 60}]"
    content = f'\ufeff{{"ID": 1.50, "n": {numbers}, "s": "\\u00e9"}}\r\n\r\n'
    assert records(content) == [("1.50", f'{{"ID":1.50,"n":{numbers},"s":"é"}}'.encode())]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (b"PK\x03\x04", "a damaged workbook or zip archive"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
        (b"BZh91AY&SY", "compressed, not by gzip"),
        (gzipped(gzipped(b"id")), "compressed twice"),
        (gzipped(CLEAN.encode())[:-9], "damaged or cut short"),
        (gzipped(CLEAN.encode())[:-8] + bytes(8), "damaged or cut short"),
        (",id\nMazda,1\n", "line 2: column 1 has a value"),
        (",id\n007,1\n", "line 2: column 1 has a value"),
        ('"Amount\n(EUR)" ,id\n5,1\n', "line 2: the header ends a quote"),
        ("a,b\nc,d\nid,e\n", "if line 3 is the header, say --header-line 3"),
        ("\ufeffid,a" + "x" * 1000, "line 1: it is over the limit"),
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
        ('[{"id": 1},\n{"id": 2,\n"a": x}]', "item 2: Expecting value (line 3)"),
        ('[{"id": 1}', "line 1: the file ends in the JSON array"),
        ('[{"id": 1},]', "item 2: Expecting value"),
        ('[{"id": 1} {"id": 2}]', "'{' is out of place"),
        ('[{"id": 1}]\n[{"id": 2}]', "line 2: text follows the end of the array"),
        ('[["a","id","b"],\n[1,2,3]]', "item 1: it is not a JSON object"),
        ('[{"id": "' + "x" * 200_000 + '"}]', "not a whole JSON object within 1000 bytes"),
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
    assert message in refusal(content)


def test_a_line_of_just_the_limit_is_read():
    line = '{"id":"1","a":"%s"}' % ("x" * 983)
    assert len(line) == 1000
    assert records(f"{line}\n{line}") == [("1", line.encode())] * 2
    assert "line 1: it is over the limit" in refusal(f"{line} \n")


def test_an_array_is_the_same_wherever_its_pieces_end(monkeypatch):
    for size in range(1, 12):
        monkeypatch.setattr("bbext_client.bulk.objects._PIECE", size)
        assert records(SAVED["json array"]) == RECORDS
        assert "item 2: Expecting value (line 4)" in refusal('[{"id":1},\n\n{"id":\n}]')
    assert records("[ ]") == []


STATEMENT = "Date,2024-01-31\n\nDate,Amount\n2024-01-02,5.00\n"


def test_a_preamble_that_names_the_key_is_not_taken_for_the_header():
    message = refusal(STATEMENT, key="date")
    assert all(part in message for part in ("line 1", "line 3", "--header-line"))
    expected = [("2024-01-02", b'{"date":"2024-01-02","amount":"5.00"}')]
    assert read(STATEMENT, "date", header_line=3) == (expected, "")
    assert records("x\n" * 80 + STATEMENT, key="date", header_line=83) == expected
    assert "line 2: the header has no column" in refusal(STATEMENT, key="date", header_line=2)
    assert "ends before line 9" in refusal(STATEMENT, key="date", header_line=9)


ROWS = "1,Ann,5\n2,Bob,6\n3,Cy,7\n"
TABLE = "id,name,n\n" + ROWS


@pytest.mark.parametrize(
    ("content", "header", "message"),
    [
        ("id,2024\nid,n\n1,2\n", 1, "line 1: either this, 'id, 2024', or line 2"),
        ("id,Ann\nid,n\nx,2\n", 1, "or line 2"),
        ("id,Ann\n\nname,id\nx,y\n", 1, "or line 3"),
        ("field,type\nid,int\nname,text\n", 2, "line 1: either this, 'field, type', or line 2"),
        ("n1,name\n2,id\n3,b\n", 2, "or line 2"),
        ("a\nb\nc\nid\nd\n", 4, "or line 4"),
        ("ID\nkey;name\n1;a\n", 1, "line 2: 'key;name' is divided by ';'"),
        ("id,2024\nday,amount\n1,5\n", 1, "line 2: 'day, amount' has words"),
        ("id,name,n\nint,text,int\n" + ROWS, 1, "line 2: 'int, text, int' has words"),
        ("id,n\nx,(kg)\na,1\n", 1, "line 2: 'x, (kg)' has words"),
        ("id,name,n\n--,----,--\n" + ROWS, 1, "line 2: '--, ----, --' looks like a comment or"),
        (TABLE + "# one, two, three\n4,d,1\n", 1, "line 5: '# one, two, three' looks like a"),
        (TABLE + "ID,Name,N\n4,d,1\n", 1, "line 5: 'ID, Name, N' looks like the header again"),
        (TABLE + "\ncode,town,size\n9,Rome,1\n", 1, "line 6: 'code, town, size' has words"),
        (TABLE + "\nBalance,,18\n", 1, "line 6: 'Balance, 18' has words"),
        (TABLE + "Total,,18\n", 1, "line 5: 'Total, 18' looks like a total"),
        (TABLE + "Subtotal,,18\n4,d,1\n", 1, "line 5: 'Subtotal, 18' looks like a total"),
        ("name,id\na,1\nb,2\nTotal:,3\n", 1, "line 4: 'Total:, 3' looks like a total"),
        ("id,a,b\nx,y,z\nSource: the last census,,\n", 1, "looks like a remark"),
        ("id,name,note\n1,Ann,\n2,Lee, Bob,\n3,Cy,\n", 1, "line 3: '2, Lee, Bob' has 4 cells"),
        ('id,a,b\n1, "Lee, Bob"\n', 1, "has a quoted text that is split"),
        ('id\ta\nx\t"b\ny\t5"\n', 1, "line 2: 'x, b\\ny\\t5' has quotes that join 2 lines"),
        ('id,a\n1,"b\n2,5"\n3,c\n', 1, "has quotes that join 2 lines"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_doubt_stops_the_load_until_the_user_vouches(content, header, message):
    assert message in refusal(content)
    found, notes = read(content, header_line=header)
    assert found
    assert header > 1 or "it is read as a row" in notes


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        "id,field\n1,id\n2,name\n",
        "id,2023,2024\nCH,1,2\nDE,3,4\n",
        "id,n\na,N/A\nb,1\nc,2\nd,unknown\n",
        "id,colour\n#1,#fff\n#2,#000\n",
        "sex,id,n\nTotal,a,3\nMale,b,1\nTotal,c,3\n",
        'id,a,b\n1,5" pipe,6"\n',
        "id,n\n\n1,2\n\n3,4\n\n5,6\n",
    ],
    ids=ascii,
)
def test_a_clean_table_raises_no_doubt(content):
    found, notes = read(content)
    assert (len(found), notes) == (len(list(filter(None, content.split("\n")))) - 1, "")


@pytest.mark.parametrize(
    ("content", "rows", "note"),
    [
        ("People\n\n" + TABLE, 3, "line 3, 'id, name, n'; 1 line above it left out, from 'People'"),
        (TABLE + "\n4,d,8\n", 4, "line 6, '4, d, 8', follows a blank line"),
        (TABLE + "admin,d,8\n", 4, "line 5, 'admin, d, 8', has words"),
        ("id,n\n1,5\nPage 1 of 2,\n3,7\n", 3, "line 3, 'Page 1 of 2', has nothing but a key"),
        (TABLE + "4,d,8,\n", 4, "line 5, '4, d, 8', has 4 cells"),
        ("id,a\nShell,NL\nTotal,FR\n", 2, "the last row, 'Total'"),
        ("id,a\nx,y\nid,z\n", 2, "has the key field's name for its key"),
        ('id,a\nx,"Main St\nBern, CH"\n', 1, "has quotes that join 2 lines"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_guess_is_shown(content, rows, note):
    found, notes = read(content)
    assert len(found) == rows
    assert note in notes


def test_a_wrapped_name_is_whole():
    value = b'{"amount\\n(eur)":"5","id":"1"}'
    assert read('"Amount\n(EUR)",id\n5,1\n') == ([("1", value)], "")
    assert records('"Amount\n(EUR)";id\n5;1\n', key="amount (eur)") == [("5", value)]


def test_two_columns_that_may_be_the_key_are_named():
    assert "either 'ID' or 'Id'" in refusal("ID,Id\n1,2\n", keep_case=True)
    assert records("ID,Id\n1,2\n", key="Id", keep_case=True)[0][0] == "2"


def test_a_data_frames_index_is_left_out_with_a_note():
    found, notes = read(",id,name\n0,a1,Ann\n1,a2,Bob\n")
    assert found == [("a1", b'{"id":"a1","name":"Ann"}'), ("a2", b'{"id":"a2","name":"Bob"}')]
    assert "column 1 has no name" in notes


def test_repeated_keys_are_counted_or_refused():
    content = "id,v\n" + "".join(f"{key},x\n" for key in ["z", "b", "a", "b", "a", "a"])
    found, notes = read(content)
    assert len(found) == 6
    assert "6 rows have 3 keys, so later rows replace 3 rows: 'b' is on line 3 and line 5" in notes
    assert refusal(content, unique=True).startswith("line 5: the key 'b' is on line 3 too")
    assert "item 2: the key '1' is on item 1" in refusal('[{"id":1},{"id":"1"}]', unique=True)
    assert len(records('[{"id":"a\\u0000b"},{"id":"a\\u0000c"},{"id":"A"}]', unique=True)) == 3


def test_a_file_has_the_digest_that_the_first_release_gave_it():
    """The digest makes the nonces, which are how an interrupted load is found again."""
    content = "People\n" + CLEAN + "".join(f"{i}, x ,{'y' * 500}\n" for i in range(9, 1500))
    batches = Batches(records(content), io.BytesIO(), 2**23)
    assert (batches.count, batches.digest.hex()[:32]) == (2, "536bc142a0720cf0e752029ea5038ef3")


@pytest.mark.parametrize("kind", ["csv", "gzip", "array"])
def test_memory_does_not_grow_with_the_file(tmp_path, kind):
    data = ("id,a\n" + f"1,{'x' * 4000}\n" * 5000).encode()
    if kind == "array":
        data = json.dumps([{"id": 1, "a": "x" * 4000}] * 5000).encode()
    (path := tmp_path / "large").write_bytes(gzipped(data, 1) if kind == "gzip" else data)
    with path.open("rb") as file, (tmp_path / "spool").open("w+b") as spool:
        tracemalloc.start()
        batches = Batches(read_records(file, Reading("id", 2**23)), spool, 2**23)
        rows = sum(count for count, _ in batches)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert rows == 5000
    assert peak < len(data) / 3


def cells(content, name="v", **options):
    return [json.loads(value)[name] for _, value in records(content, **options)]


def keys(content, **options):
    return [key for key, _ in records(content, **options)]


def test_keys_that_differ_never_replace_each_other():
    spaced = "id,v\nb,1\na,2\nb\xa0,3\n"
    assert "line 4: the key 'b\\xa0' would replace 'b' on line 2" in refusal(spaced)
    assert "--raw" in refusal(spaced, prefix="p/")
    assert keys(spaced, raw=True, prefix="p/") == ["p/b", "p/a", "p/b\xa0"]
    assert "item 2: the key '1' would replace 1 on item 1" in refusal('[{"id":1},{"id":"1"}]')
    assert keys("id,v\n b,1\n b,2\n") == ["b", "b"]
    distinct = ["é", "e\u0301", "É", "1", "01", "1.0", "a\u200b", "a", "9" * 30, "9" * 29 + "8"]
    assert keys("id,v\n" + "".join(f"{key},x\n" for key in distinct), unique=True) == distinct


def test_a_prefix_goes_into_the_key_alone():
    assert records("id\n1\n", prefix="a/") == [("a/1", b'{"id":"1"}')]
    assert "line 2: the key has 513 characters with its" in refusal("id\n1\n", prefix="p" * 512)
    assert "line 2: the key field 'id' is empty" in refusal("id,v\n,1\n", prefix="p")
    assert "the prefix is not UTF-8" in refusal("id\n1\n", prefix="\udcff")


def test_cells_that_differ_in_line_breaks_stay_different():
    texts = ["a\nb", "a\r\nb", "a\rb", "a\n\ufeffb"]
    for order in (texts, texts[::-1]):
        assert cells("id,v\r\n" + "".join(f'k{i},"{t}"\r\n' for i, t in enumerate(order))) == order
    windows = 'id,v\r\n1,x\r\n2,"a\r\nb"\r\n3,y\r\n'
    assert cells(windows) == ["x", "a\nb", "y"]
    assert cells(windows, raw=True) == ["x", "a\r\nb", "y"]


def test_only_the_space_that_the_header_has_is_dropped():
    assert cells('id, v\n1, a\n2,  a\n3,  "b,  c"\n') == ["a", " a", "b,  c"]
    assert cells("v, id\na, 1\n a, 2\n") == ["a", " a"]
    aligned = "id,   v\n1,    a\n"
    assert (cells(aligned), cells(aligned, raw=True)) == (["a"], ["   a"])
    assert "--raw keeps them" in read(aligned)[1]


def test_names_that_differ_in_case_have_a_way_out():
    assert "--keep-case" in refusal("id,Name,name\n")
    assert "--keep-case" not in refusal("id,name,name\n")


def test_a_file_of_edits_has_exact_keys_and_no_wrapper():
    edits = read_edits(io.BytesIO(b'{"key": " a ", "value": [{"key": 1}]}'), 1000)
    assert edits.writes == {" a ": b'[{"key":1}]'}


TWO = [{"id": "1", "v": 10.5}, {"id": "2", "v": [{"id": 3}]}]


@pytest.mark.parametrize("indent", [None, 1])
def test_json_loads_as_its_owner_meant(indent, monkeypatch):
    text = partial(json.dumps, indent=indent)
    plain = records(text(TWO))
    wrapped = text({"count": 1234.5e10, "result": {"tags": ["a"], "rows": TWO}, "next": None})
    for size in (1, 2, 3, 5, 7, 2**16):
        monkeypatch.setattr("bbext_client.bulk.objects._PIECE", size)
        assert records(wrapped) == plain
    assert "objects in 'result.rows'; left out: 'count', 'result.tags', 'next'" in read(wrapped)[1]
    assert records(text(TWO[0])) == plain[:1]
    assert records("\n".join(map(text, TWO[::-1]))) == plain[::-1]
    assert keys(text({"id": "order", "lines": [{"sku": 1}]})) == ["order"]
    assert len(records(text({"data": TWO * 100}))) == 200

    both = {"id": "export-7", "data": TWO}
    assert "--sheet data, or put [ and ]" in refusal(text(both))
    assert records(text(both), sheet="data") == plain
    assert keys(text([both])) == ["export-7"]
    two_lists = text({"a": TWO[:1], "b": TWO[1:]})
    assert "objects in 'a', 'b'; load those with --sheet a" in refusal(two_lists)
    assert records(two_lists, sheet="b") == plain[1:]
    assert "named 'c'; it has 'a', 'b'" in refusal(two_lists, sheet="c")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"data": [{"key": 1}]}', "nor have the objects in its list 'data', which have 'key'"),
        ('{"a1": {"v": 1}, "a2": {"v": 2}}', "nor a list of objects; it has 'a1.v', 'a2.v'"),
        ('{"data": [{"id": 1}, {"v": 2}]}', "item 2: it has no field 'id'"),
        ('{"data": []}', "and its list 'data' is empty"),
        ('{"data": [{"id": 1}, 2]}', "item 2: it is not a JSON object"),
        ('{"data": [{"id": 1}], "data": [{"id": 2}]}', "the field 'data' is given twice"),
        ('{"data": [\n{"id": 1}', "line 2: the file ends in the JSON array"),
        ('{\n"id": 1,\n}', "line 3: '}' is out of place in the JSON object"),
        ("{'id': 1}", "is out of place in the JSON object"),
        ('{"id": 1, "v": ' + "[" * 900 + "}", "line 1: "),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_json_object_gets_its_cause(content, message):
    assert message in refusal(content)


@pytest.mark.parametrize("content", ["id\n1\n", '[{"id": 1}]', '{"id": 1}\n{"id": 2}'])
def test_a_sheet_is_not_ignored(content):
    assert "leave out --sheet" in refusal(content, sheet="a")


@pytest.mark.parametrize(
    "row", [b"1," + b"x" * 900 + b"\n", b"\n", b"\r", b",", b"x"], ids=lambda row: ascii(row[:1])
)
def test_a_gzip_that_expands_too_far_is_refused_before_it_is_parsed(row):
    member = gzipped(row * (2**20 // len(row)))
    file = io.BytesIO(gzipped(b"id,v\n") + member * 256)
    with pytest.raises(ClientError, match=r"expands too far.*unpack it first"):
        next(read_records(file, Reading("id", 2**23)))
    assert file.tell() < len(file.getvalue()) / 4


def test_records_that_expand_too_far_are_refused(monkeypatch):
    monkeypatch.setattr("bbext_client.bulk.expansion._RECORDS_FLOOR", 2**20)
    content = f"id,{'n' * 100_000}\n" + "1,\n" * 1000
    assert "line 207: the file expands too far" in refusal(content, limit=2**23)


def test_a_line_of_countless_cells_is_refused():
    assert "line 1: it has over 100000 cells" in refusal("id" + "," * 200_000, limit=2**23)
    assert len(records(f'id,v\n1,"{"," * 200_000}"\n', limit=2**23)) == 1
