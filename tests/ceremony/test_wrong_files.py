"""A file of the wrong kind, or of an absurd size, gives one line that says so."""

import itertools
import json
import ssl

import pytest

from bbext_client.home import write_client_config
from bbext_client.settings import Settings
from tests.ceremony.founders import refusal
from tests.client.fronts import configure


@pytest.fixture(scope="module")
def files(founded, tmp_path_factory):
    folder, home = tmp_path_factory.mktemp("kinds"), founded.homes[0]
    made = {
        "a receipt": json.dumps({"version": 1, "id": "", "header": "", "changes": []}).encode(),
        "the report of a transaction": b'{"id": "", "status": "committed"}',
        "a PDF document": b"%PDF-1.7\n\xff" * 200_000,
        "a public key": founded.admin.encode("utf-16"),
        "empty": b"\n",
    }
    for name, content in made.items():
        (folder / name).write_bytes(content)
    return {name: folder / name for name in made} | {
        "a ceremony's file": founded.file,
        "a validator's card": founded.cards[0],
        "a chain's genesis": home / "genesis.json",
        "a secret key": home / "client.key",
        "a client's config": home / "client.toml",
        "a node's config": home / "config.toml",
        "a TLS key": home / "tls.key",
        "filled with zeros": "/dev/zero",
    }


def test_each_kind_of_file_is_called_by_its_name(founded, files, tmp_path):
    genesis, new = files["a chain's genesis"], tmp_path / "new"
    commands = {
        "a receipt": ["verify", "--genesis", genesis],
        "a chain's genesis": ["verify", "receipt", "--genesis"],
        "a secret key": ["keygen", "--show"],
        "a validator's card": ["ceremony", "begin", new, "--admin", founded.admin],
        "a ceremony's file": ["ceremony", "finish", "--home", new],
    }
    for wanted, given in itertools.product(commands, files):
        if wanted != given:
            (line,) = refusal(*commands[wanted], files[given]).splitlines()
            assert f"{files[given]}: it is {given}" in line
            assert f"and not {wanted}" in line
    assert not new.exists()


def test_a_file_of_countless_items_is_not_parsed(tmp_path):
    (file := tmp_path / "chain.json").write_text('{"terms": [' + "[]," * 1_100_000 + "[]]}")
    assert "too many items" in refusal("ceremony", "finish", file, "--home", tmp_path / "new")


def test_an_error_quotes_no_endless_name(tmp_path):
    (file := tmp_path / "chain.json").write_text(json.dumps({"terms": {"x" * 2_000_000: 1}}))
    assert len(refusal("ceremony", "finish", file, "--home", tmp_path / "new")) < 11_000


@pytest.mark.parametrize("form", ["utf-8", "utf-8-sig", "utf-16", "der"])
def test_a_token_and_an_authority_are_read_as_windows_saves_them(founded, tmp_path, form):
    der = bytes.fromhex(json.loads(founded.cards[0].read_text())["certificate"])
    pem = f"# Zürich\n{ssl.DER_cert_to_PEM_cert(der)}".replace("\n", "\r\n")
    (tmp_path / "ca").write_bytes(der if form == "der" else pem.encode(form))
    (tmp_path / "api.token").write_text("secret\r\n", form.replace("der", "ascii"))
    write_client_config(tmp_path, ["https://127.0.0.1:7701"], with_token=True)
    configure(tmp_path, 'ca_file = "ca"')
    settings = Settings.read(tmp_path, needs_nodes=True)
    assert (settings.token, settings.authority.cert_store_stats()["x509"]) == ("secret", 1)


@pytest.mark.parametrize("depth", [200, 20_000])
def test_options_that_nest_too_deeply_give_one_line(founded, tmp_path, depth):
    options = '{"a":' * depth + "1" + "}" * depth
    begin = "ceremony", "begin", tmp_path / "new", *founded.cards, "--admin", founded.admin
    (line,) = refusal(*begin, "--app-options", options).splitlines()
    assert "100" in line
