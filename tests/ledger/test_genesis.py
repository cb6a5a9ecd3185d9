"""A genesis has one chain id, in its file and wherever it is sent."""

import json
from hashlib import sha256

import pytest
from typer.testing import CliRunner

from bbext_chain import Genesis
from bbext_chain.ledger.documents import DocumentError, canonical_json, require_plain_json, to_json
from bbext_tools.cli import app

FIELDS = {
    "version": 1,
    "name": "test",
    "engine": "acs",
    "mode": "whole",
    "accumulator": "merkle",
    "broadcast": "bracha",
    "agreement": "mmr",
    "app": "kv",
    "app_options": "OPTIONS",
    "max_value_bytes": 1,
    "max_proposal_bytes": 2**20,
    "admins": [],
    "writers": [],
    "validators": [{"key": "00" * 32, "coin_key": "", "certificate": ""}],
    "coin_key": "",
    "accumulator_key": None,
}
NOT_PLAIN = {
    '{"x": NaN}': "app_options.x",
    '{"x": 1e999}': "app_options.x",
    '{"x": [0, {"y": -Infinity}]}': "app_options.x[1].y",
    r'{"x": "a\ud800"}': "app_options.x",
    r'{"x": {"\udc00": 1}}': "app_options.x",
    '{"x": ' + "[" * 200 + "]" * 200 + "}": "app_options",
}
PLAIN = ("-0.0", "1.0", "1e22", "5e-324", "0.1000000000000000000001", "9" * 99, r'"\ud83d\ude00"')


def edited(options, **fields):
    return Genesis.parse(json.dumps(FIELDS | fields).replace('"OPTIONS"', options).encode())


@pytest.mark.parametrize(("options", "field"), NOT_PLAIN.items(), ids=lambda text: text[:30])
def test_init_refuses_what_is_not_plain_json(tmp_path, options, field):
    command = ["init", "--home", str(tmp_path), "--nodes", "1", "--app-options", options]
    ended = CliRunner().invoke(app, command, catch_exceptions=False)
    assert ended.exit_code == 1
    assert ended.stderr.startswith(f"error: field `{field}`: ")
    assert list(tmp_path.iterdir()) == []


def test_half_a_character_in_the_name_is_not_plain():
    with pytest.raises(DocumentError, match="field `name`"):
        require_plain_json(edited("{}", name="\ud800"))


@pytest.mark.parametrize("options", NOT_PLAIN, ids=lambda text: text[:30])
def test_a_chain_that_already_has_such_a_value_keeps_its_id(options):
    genesis = edited(options)
    fields = FIELDS | {"app_options": json.loads(options)}
    text = json.dumps(fields, sort_keys=True, separators=(",", ":"))
    assert genesis.chain_id == sha256(b"bbext/genesis/1" + text.encode()).digest()
    assert Genesis.parse(canonical_json(genesis)).chain_id == genesis.chain_id


@pytest.mark.parametrize("value", PLAIN, ids=lambda text: text[:30])
def test_unusual_plain_values_are_kept(value):
    genesis = edited(f'{{"x": {value}}}')
    for written in (to_json(genesis), canonical_json(genesis)):
        again = Genesis.parse(written)
        assert again.chain_id == genesis.chain_id
        assert repr(again.app_options["x"]) == repr(json.loads(value))
