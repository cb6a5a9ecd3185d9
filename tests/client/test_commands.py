"""The client commands, as a user meets them."""

import json
import os
import pty
import subprocess
from importlib.metadata import version

import pytest
import typer

from bbext_chain.ledger.transaction import Transaction
from bbext_tools.cli import app
from tests.client.fronts import Reply, altering, down, frozen
from tests.harness import BBEXT, PATIENCE, make_chain


def error_of(result, status=1):
    assert (result.exit_code, result.stdout) == (status, "")
    (line,) = result.stderr.splitlines()
    return line


def test_a_file_goes_in_and_comes_back_exactly(run, key, tmp_path):
    (file := tmp_path / "value").write_bytes(os.urandom(1_000_000))
    put = json.loads(run("put", key, "--file", file, "--json").stdout)
    assert run("get", key, "--node", 3).stdout_bytes == file.read_bytes()
    blocks = [json.loads(run("block", put["height"], "--node", i, "--json").stdout) for i in (0, 2)]
    assert blocks[0]["hash"] == blocks[1]["hash"]
    assert [tx["id"] for tx in blocks[0]["transactions"]] == [put["id"]]
    assert json.loads(run("status", "--node", 2, "--json").stdout)["height"] >= put["height"]
    assert json.loads(run("tx", put["id"], "--json").stdout).items() >= put.items()

    assert run("put", key, "--file", "-", input=b"\0\r\n").exit_code == 0
    assert run("get", key).stdout_bytes == run("query", key).stdout_bytes == b"\0\r\n"
    assert run("get", key, "--tx", put["id"]).stdout_bytes == file.read_bytes()
    versions = json.loads(run("history", key, "--json").stdout)["versions"]
    assert [version["size"] for version in versions] == [3, 1_000_000]


def test_a_put_can_be_signed_now_and_sent_later(run, client, key, tmp_path):
    id = run("put", key, "v", "--sign-to", tmp_path / "signed").stdout.strip()
    assert client.get(key) is None
    assert client.send(Transaction((tmp_path / "signed").read_bytes())).id == id


def test_no_option_of_any_command_drops_one_of_two_values(run):
    options = [
        (name, option.opts[0])
        for name, command in typer.main.get_command(app).commands.items()
        for option in command.params
        if option.opts[0].startswith("-") and not (option.is_flag or option.multiple)
    ]
    assert {("put", "--file"), ("init", "--nodes"), ("get", "--home")} <= set(options)
    group = typer.main.get_command(app)
    for name, option in options:
        with pytest.raises(Exception, match=f"'{option}' is given 2 times"):
            group.commands[name].make_context(name, [option, "1", f"{option}=2"])
    group.commands["bench"].make_context("bench", ["--work", "idle", "--work", "large"])
    assert run("put", "k", "--file", "A", "--file", "B").exit_code == 2
    assert run("status", "--json", "--json").exit_code == 0


def test_the_version_is_the_installed_one(run):
    assert run("--version").stdout == f"bbext {version('bbext-chain')}\n"


def test_status_shows_why_a_link_is_down_and_each_warning(run, chain, home_with):
    report = json.loads(run("status", "--json").stdout)
    report["peers"] = [report["peers"][0] | {"height": None, "problem": "refused\x1b"}]
    report["warnings"] = ["the clock is off", "a\nb"]
    lines = run("status", home=home_with(lambda _: Reply(200, report))).stdout.splitlines()
    assert lines[-3].endswith(r"not connected: refused\x1b")
    assert lines[-2:] == ["warning: the clock is off", r"warning: a\nb"]


def test_status_offers_newer_rules_only_if_there_are_some(run, home_with):
    assert "upgrade" not in run("status").stdout
    report = json.loads(run("status", "--json").stdout)
    report["rules"] -= 1
    assert '"bbext upgrade"' in run("status", home=home_with(lambda _: Reply(200, report))).stdout


def test_an_ascii_terminal_gets_escapes(chain, client, key):
    client.put(key + "é😀", b"")
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    command = [BBEXT, "keys", key, "--home", chain.home]
    ended = subprocess.run(command, env=environment, capture_output=True, timeout=PATIENCE)
    assert (ended.stdout.decode(), ended.stderr) == (key + "\\u00e9\\ud83d\\ude00\n", b"")


def test_output_that_cannot_be_written_gives_one_line(run, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("bbext_tools.cli.proofs.print_fields", full)
    assert "No space left" in error_of(run("status"))


def test_a_wrong_url_is_not_a_missing_key(run, chain):
    assert "check its URL" in error_of(run("get", "k", "--node", chain.url(0) + "/v1"))


def test_keys_come_in_pages_and_stay_text(run, client, key):
    client.put_many({key + name: "" for name in ("a", "b\x1b[2J\n", "c")})
    assert run("keys", key).stdout.splitlines() == [key + "a", key + r"b\x1b[2J\n", key + "c"]
    page = json.loads(run("keys", key, "--limit", 1, "--json").stdout)
    assert page == {"keys": [key + "a"], "next": key + "a"}
    page = json.loads(run("keys", key, "--after", page["next"], "--limit", 2, "--json").stdout)
    assert page == {"keys": [key + "b\x1b[2J\n", key + "c"], "next": None}


def test_a_terminal_shows_a_value_as_text(chain, client, key):
    client.put(key, b"\x1b[2J\xff\nnext")
    ours, theirs = pty.openpty()
    with open(ours, "rb", 0) as terminal, open(theirs, "wb") as output:
        command = [BBEXT, "get", key, "--home", chain.home]
        subprocess.run(command, stdout=output, check=True, timeout=PATIENCE)
        assert terminal.read(100) == b"\\x1b[2J\\xff\r\nnext\r\n"


def test_a_key_writes_between_its_grant_and_its_revocation(run, key, tmp_path):
    public = run("keygen", file := tmp_path / "ann.key").stdout.strip()
    assert file.stat().st_mode & 0o777 == 0o600
    assert "never overwritten" in error_of(run("keygen", file))
    assert run("keygen", file, "--show").stdout.strip() == public
    assert "unknown key" in error_of(run("put", key, "v", "--key", file))
    assert run("grant", public).exit_code == 0
    assert run("put", key, "v", "--key", file, "--node", 3).exit_code == 0
    assert "not an admin" in error_of(run("grant", public, "--key", file))
    revoked = json.loads(run("revoke", public, "--json").stdout)
    assert json.loads(run("tx", revoked["id"], "--json").stdout)["kind"] == "revoke"
    assert "no write access" in error_of(run("put", key, "w", "--key", file))
    assert run("get", key).stdout == "v"


def test_a_mistyped_key_is_not_revoked(run, client, home_with, tmp_path):
    public = run("keygen", tmp_path / "ann.key").stdout.strip()
    typo = "01"[public[0] == "0"] + public[1:]
    assert run("grant", public).stderr == ""
    assert "has never had access" in error_of(run("revoke", typo))
    assert not client.access(typo)["known"]
    denier = altering("/v1/signers", lambda reply: reply.update(known=False))
    revoked = run("revoke", public, home=home_with(denier, 1, 2, 3))
    assert (revoked.exit_code, revoked.stderr) == (0, "")
    assert "no access already" in run("revoke", public).stderr
    assert run("revoke", typo, "--force").exit_code == 0
    assert "mistyped" in run("grant", "00" * 32, "--read-only").stderr


def test_a_download_says_what_it_replaces_and_spares_keys(run, client, key, tmp_path):
    client.put(key, "new")
    (file := tmp_path / "file").touch()
    assert run("get", key, "--file", file).stderr == ""
    file.write_text("older")
    file.chmod(0o640)
    assert "exists" in error_of(run("get", key, "--file", file, "--no-clobber"))
    assert "replaced the existing file" in error_of(run("get", key, "--file", file), status=0)
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new", 0o640)
    run("keygen", secret := tmp_path / "ann.key")
    for command in (["get", key, "--file"], ["put", key, "v", "--sign-to"]):
        assert "never overwritten" in error_of(run(*command, secret))
    assert run("keygen", secret, "--show").exit_code == 0


def test_a_receipt_verifies_offline_and_no_field_can_be_altered(run, chain, client, key, tmp_path):
    text = run("receipt", client.put(key, b"v").id).stdout
    file = tmp_path / "receipt.json"

    def verify(content, genesis=chain.home / "genesis.json"):
        file.write_bytes(content)
        return run("verify", file, "--genesis", genesis, home=tmp_path)

    assert verify(text.encode()).stdout.startswith("Valid")
    assert verify(text.replace("\n", "\r\n").encode("utf-16")).exit_code == 0
    receipt = json.loads(text)
    for field, value in receipt.items():
        if isinstance(value, str):
            altered = value[:-2] + ("00" if value[-2:] != "00" else "01")
        else:
            altered = value + (1 if isinstance(value, int) else ["0" * 64])
        assert str(file) in error_of(verify(json.dumps({**receipt, field: altered}).encode()))
    assert "extra" in error_of(verify(json.dumps({**receipt, "extra": 1}).encode()))
    other = make_chain(tmp_path / "other", nodes=1) / "genesis.json"
    assert "another chain" in error_of(verify(text.encode(), other))


def test_a_timeout_is_pending_with_the_id_and_its_own_status(run, home_with, key):
    result = run("put", key, "v", "--timeout", 0.3, "--json", home=home_with(frozen))
    report = json.loads(result.stdout)
    assert (result.exit_code, report["status"]) == (3, "pending")
    assert f"transaction {report['id']} is pending" in result.stderr


def test_another_chains_node_is_named(run, chain, tmp_path):
    other = make_chain(tmp_path / "other", nodes=1)
    for command in (["put", "k", "v"], ["get", "k"], ["status"]):
        assert "another chain" in error_of(run(*command, "--node", chain.url(0), home=other))


def test_a_bad_signature_is_named(run, monkeypatch):
    sign = Transaction.sign
    monkeypatch.setattr(Transaction, "sign", lambda *a: Transaction(sign(*a).raw[:-64] + bytes(64)))
    assert "bad signature" in error_of(run("put", "k", "v"))


def test_an_oversized_value_is_neither_read_nor_sent(run, home_with, tmp_path):
    requests = []
    home = home_with(lambda request: requests.append(request) or Reply(500, b""))
    with (sparse := tmp_path / "huge").open("wb") as file:
        file.truncate(2**42)
    for name in (sparse, "/dev/zero"):
        assert "too large" in error_of(run("put", "k", "--file", name, home=home))
    assert not requests


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["get", "absent"], "there is no key 'absent'"),
        (["history", "absent"], "there is no key 'absent'"),
        (["get", "\udcff"], "not UTF-8"),
        (["put", "\udcff", "v"], "not UTF-8"),
        (["put", "", "v"], "1 to 512 characters"),
        (["put", "k", "--file", "absent"], "cannot read absent"),
        (["put", "k", "v", "--key", "absent"], "cannot read absent"),
        (["tx", "xyz"], "64 hex digits"),
        (["receipt", "0" * 64], "there is no transaction"),
        (["grant", "ann"], "64 hex digits"),
        (["block", "0"], "there is no block 0"),
        (["status", "--node", "4"], "there is no node 4"),
        (["status", "--node", "localhost:7701"], "not a URL"),
        (["status", "--node", down()], "is not reachable at"),
        (["status", "--timeout", "0"], "positive number"),
        (["status", "--home", "absent"], "there is no chain in absent"),
    ],
    ids=lambda value: ascii(value[0]) if isinstance(value, list) else "",
)
def test_a_mistake_gives_one_line(run, arguments, cause):
    assert cause in error_of(run(*arguments))


@pytest.mark.parametrize(
    ("name", "old", "new", "field"),
    [
        ("client.toml", "http://", "", "nodes"),
        ("client.toml", "nodes =", "node =", "node"),
        ("client.toml", "version = 1", 'version = 1\nca_file = "absent"', "ca_file"),
        ("client.key", '"public": "', '"public": "zz', "public"),
    ],
)
def test_a_mistake_in_a_file_names_it_and_the_field(run, home_with, name, old, new, field):
    file = home_with(0) / name
    file.write_text(file.read_text().replace(old, new))
    line = error_of(run("put", "k", "v", home=file.parent))
    assert str(file) in line
    assert f"`{field}`" in line


def test_a_folder_with_no_client_config_names_the_ways_out(run, home_with):
    (config := home_with(0) / "client.toml").unlink()
    line = error_of(run("status", home=config.parent))
    assert all(words in line for words in (str(config), "--node URL", "--home"))
