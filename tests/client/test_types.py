"""What a program sees of the client: its names, its types, its errors, and copies of them."""

import copy
import inspect
import io
import pickle
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import bbext_client
from bbext_client import (
    AsyncClient,
    Client,
    ClientError,
    Conflict,
    Copied,
    Failed,
    Incomplete,
    Pending,
    Refused,
    Rejected,
    Transaction,
    Unavailable,
    Unreadable,
)

COPIES = [
    copy.copy,
    copy.deepcopy,
    lambda thing: pickle.loads(pickle.dumps(thing)),
    lambda thing: pickle.loads(pickle.dumps(thing, 0)),
]


def types_in(hint):
    """The project's own classes that a value of this type can hold."""
    for argument in typing.get_args(hint):
        yield from types_in(argument)
    if inspect.isclass(hint) and hint.__module__.startswith("bbext_"):
        yield hint
        if hint is not bbext_client.Genesis:
            for field in typing.get_type_hints(hint).values():
                yield from types_in(field)


def test_every_type_that_is_returned_or_raised_is_exported():
    methods = [m for name, m in vars(AsyncClient).items() if callable(m) and name[0] != "_"]
    found = {t for m in methods for t in types_in(typing.get_type_hints(m)["return"])}
    errors = [ClientError]
    for error in errors:
        errors += error.__subclasses__()
    # Only the commands load tables, so no method raises their errors.
    found |= {e for e in errors if e.__name__[0] != "_" and e.__module__.count(".") == 1}
    assert len(found) > 20
    assert found <= {getattr(bbext_client, name) for name in bbext_client.__all__}
    assert {method.__name__ for method in methods} - set(dir(Client)) == {"aclose"}


def test_results_survive_pickle_and_copy(client, key, tmp_path):
    receipt = client.put_many({key + "a": "1", key + "b": "2"})
    block, proof = client.block(receipt.height), client.prove(receipt.id, key + "a")
    results = [
        *(receipt, block, proof, proof.record.proved, client.results(block), client.genesis),
        *(client.status(), client.validators(), client.access()),
        *(list(client.history(key + "a")), list(client.export(key))),
        *(client.export_file(io.BytesIO(), key), client.get_folder(key, tmp_path)),
    ]
    transaction = client.transaction(receipt.id)
    for duplicate in COPIES:
        assert [duplicate(result) for result in results] == results
        assert (duplicate(transaction).raw, duplicate(transaction).id.hex()) == (
            transaction.raw,
            receipt.id,
        )


def test_errors_survive_pickle_and_copy(client, key):
    with pytest.raises(Conflict) as conflict:
        client.put(key, "", if_version="1" * 64)
    with pytest.raises(Failed, match="no key") as failed:
        client.delete(key)
    failed.value.add_note("a note")
    pending = Pending("id", "cause", client.sign(b""))
    errors = [ClientError("a"), Unavailable("b"), Refused("c", "d"), Rejected("e", "f"), pending]

    errors += [Unreadable("g", "h"), Incomplete(Copied({"i": "j"}, {}, {}), {"k": "l"})]

    def parts(error):
        fields = {n: v.raw if isinstance(v, Transaction) else v for n, v in vars(error).items()}
        return type(error), str(error), fields

    for error in [*errors, conflict.value, failed.value]:
        assert [parts(duplicate(error)) for duplicate in COPIES] == [parts(error)] * len(COPIES)


ID = "0" * 64
GOOD = {
    "sign": {"payload": b"", "nonce": bytes(16)},
    "sign_writes": {"writes": {}, "nonce": bytes(16), "delete": [], "if_versions": {}},
    "send": {"transaction": None},
    "send_many": {"transactions": []},
    "submit": {"payload": b""},
    "put": {"key": "k", "value": "v", "if_version": ID},
    "put_many": {"writes": {}, "delete": [], "if_versions": {}},
    "delete": {"key": "k", "if_version": ID},
    "put_file": {"key": "k", "file": __file__, "if_version": ID, "progress": print},
    "put_folder": {"prefix": "p", "folder": "absent", "progress": print},
    "grant": {"public_key": ID, "prefixes": []},
    "revoke": {"public_key": ID},
    "access": {"public_key": ID},
    "wait": {"id": ID},
    "receipt": {"id": ID},
    "prove": {"id": ID, "key": "k"},
    "transaction": {"id": ID},
    "get": {"key": "k", "written_by": ID},
    "get_file": {"key": "k", "file": "out", "written_by": ID, "progress": print},
    "get_folder": {"prefix": "p", "folder": "out", "progress": print},
    "export": {"prefix": "p", "height": 0},
    "export_file": {"file": "out", "prefix": "p", "height": 0, "format": "csv"},
    "history": {"key": "k"},
    "keys": {"prefix": "p", "after": "", "limit": 1},
    "query": {"path": "p"},
    "block": {"height": 1},
    "results": {"block": None},
    "follow": {"height": 1},
}


def test_any_argument_of_a_wrong_type_is_a_client_error(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for method, good in GOOD.items():
        for name in good:
            for bad in (object(), 1.5, [1.5]):
                with pytest.raises(ClientError, match="must be") as raised:
                    list(getattr(client, method)(**good | {name: bad}))
                assert type(raised.value) is ClientError
    for name in ("home", "node", "key", "timeout"):
        with pytest.raises(ClientError, match="must be"):
            Client(**{name: object()})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "call",
    [
        lambda c: c.sign(b"", b"short"),
        lambda c: c.submit("text"),
        lambda c: c.put(b"key", "v"),
        lambda c: c.put("k", None),
        lambda c: c.put_many(["ab"]),
        lambda c: c.put_many([("k", "v", "w")]),
        lambda c: c.put_many({}, if_versions={1: None}),
        lambda c: c.wait(bytes(32)),
        lambda c: c.get("\ud800"),
        lambda c: c.keys(limit=0),
        lambda c: c.block(True),
        lambda c: c.put_file("k", io.StringIO("text")),
        lambda c: c.put_file("k", "nul\0"),
    ],
)
def test_other_mistakes_are_client_errors_too(client, call):
    with pytest.raises(ClientError) as raised:
        call(client)
    assert type(raised.value) is ClientError


@pytest.mark.slow
def test_a_program_passes_strict_type_checks():
    """Each `type: ignore` in it marks a mistake, and fails the check unless that is found."""
    program = Path(__file__).with_name("typed_program.py")
    command = [sys.executable, "-m", "mypy", "--strict", program]
    checked = subprocess.run(command, capture_output=True, text=True, check=False)
    assert checked.returncode == 0, checked.stdout
