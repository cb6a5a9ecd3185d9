import json
import shutil

import pytest

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.documents import to_json
from bbext_client import Client, ClientError
from bbext_client.home import CLIENT_KEY, GENESIS, read_key
from bbext_node.home.folder import NodeHome
from bbext_node.links.tls import make_identity
from bbext_tools.ceremony.enrolment import signing_key
from bbext_tools.cluster import Cluster
from tests.ceremony.founders import Founders, command, enrol, refusal
from tests.harness import make_chain

pytestmark = pytest.mark.slow


def edited(founded, stage, tmp_path, edit=lambda _: None):
    document = json.loads(founded.stages[stage])
    edit(document)
    (file := tmp_path / "edited.json").write_text(json.dumps(document))
    return file


def flip(holder, field):
    text = holder[field]
    holder[field] = text[:40] + "01"[text[40] == "0"] + text[41:]


def test_the_chain_runs_and_each_client_has_only_its_own_key(founded, tmp_path):
    root, outsider = shutil.copytree(founded.root, tmp_path / "copy"), tmp_path / "outsider"
    shutil.copy(root / "node0" / GENESIS, root)
    said = command("ceremony", "finish", founded.file, "--home", outsider).stdout
    key = read_key(outsider / CLIENT_KEY).public.hex()
    assert f"bbext grant {key} --read-only\n" in said
    assert said.count("bbext grant") == 1
    assert {path.name for path in outsider.iterdir()} == {GENESIS, CLIENT_KEY, "client.toml"}
    with Cluster(root) as cluster, Client(root / "node0", node=0) as admin:
        # Without one leader, some height needs the coin.
        cluster.start([0, 1, 2])
        for turn in range(4):
            admin.put(f"turn/{turn}", b"x" * 50_000)
        with Client(outsider, node=2) as client:
            with pytest.raises(ClientError, match="bbext grant"):
                client.get("turn/3")
            admin.grant(key)
        with Client(outsider, node=0) as client:
            client.put("from", "outside")


def test_each_step_shows_the_terms_and_says_what_is_next(founded):
    steps = ["contribute"] * 4 + ["sign"] * 4 + ["finish"]
    fingerprints = set()
    for said, step in zip(founded.said, steps, strict=False):
        assert f"bbext ceremony {step} {founded.file} --home DIR" in said
        assert all(key in said for key in (*founded.keys, founded.admin))
        fingerprints.add(said.partition("fingerprint")[2].split()[0])
    assert len(fingerprints) == 1
    chain_id = NodeHome.load(founded.homes[3]).genesis.chain_id.hex()
    assert all(chain_id in said for said in founded.said[5:])
    assert f"bbext node --home {founded.homes[3]}" in founded.said[-1]


@pytest.mark.parametrize(
    ("edit", "blame"),
    [
        (
            lambda d: flip(d["contributions"][1], "dealing"),
            "contribution of validator 1 .* altered",
        ),
        (lambda d: flip(d["contributions"][1], "powers"), "contribution of validator 1 .* altered"),
        (lambda d: d["contributions"][1].update(powers="?"), "of validator 1 .* not in hex"),
        (lambda d: flip(d["contributions"][1], "fingerprint"), "validator 1 .* another ceremony"),
        (lambda d: d["contributions"].append(d["contributions"][1]), "of validator 1 .* twice"),
        (lambda d: d["contributions"].pop(0), "contribution of validator 0 .* is missing"),
        (lambda d: d["contributions"].pop(1), "contribution of validator 1 .* is missing"),
        (lambda d: d["contributions"].pop(), "contribution of validator 3 .* is missing"),
        (lambda d: d["contributions"].reverse(), "contribution of validator 2 .* moved"),
        (lambda d: flip(d["contributions"][1], "author"), "which is on no card"),
        (lambda d: d["terms"]["admins"].append("ab" * 32), "terms or the cards are not those"),
        (lambda d: d["cards"].reverse(), "terms or the cards are not those"),
        (lambda d: d["cards"][2].update(address="evil:1"), "card of validator 2 .* altered"),
        (lambda d: d["cards"].append(d["cards"][0]), "same key as that of validator 0"),
    ],
)
def test_a_spoilt_file_stops_the_ceremony_and_names_the_author(founded, tmp_path, edit, blame):
    file = edited(founded, "contribute", tmp_path, edit)
    before = file.read_bytes()
    with pytest.raises(AssertionError, match=blame):
        command("ceremony", "sign", file, "--home", founded.homes[2])
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    ("edit", "blame"),
    [
        (lambda d: d["signatures"].pop(1), "is missing"),
        (lambda d: flip(d["signatures"][1], "signature"), "was altered"),
        (lambda d: d["signatures"].append(d["signatures"][1]), "twice"),
    ],
)
def test_nobody_finishes_without_every_signature(founded, tmp_path, edit, blame):
    file, home = edited(founded, "sign", tmp_path, edit), tmp_path / "client"
    said = refusal("ceremony", "finish", file, "--home", home)
    assert "signature of validator 1 " in said
    assert blame in said
    assert not home.exists()


def test_steps_out_of_turn(founded, tmp_path):
    home = founded.homes[1]
    file = edited(founded, "contribute", tmp_path)
    assert "has contributed already" in refusal("ceremony", "contribute", file, "--home", home)
    assert "has no validator.key" in refusal("ceremony", "sign", file, "--home", tmp_path / "no")
    enrol(tmp_path / "other", 7700)
    assert "not in this ceremony" in refusal("ceremony", "sign", file, "--home", tmp_path / "other")
    for step in ("sign", "finish"):
        command("ceremony", step, founded.file, "--home", home)
    assert founded.file.read_bytes() == founded.stages["sign"]
    assert "not empty" in refusal("ceremony", "finish", founded.file, "--home", tmp_path)
    dealt = make_chain(tmp_path / "dealt") / "node0"
    assert "another chain" in refusal("ceremony", "finish", founded.file, "--home", dealt)


@pytest.mark.parametrize(
    ("terms", "problem"),
    [
        ({"engine": "mine"}, "no engine named 'mine'"),
        ({"rules": 1}, "no chain on rules 1"),
        ({"max_proposal_bytes": 1}, "max_proposal_bytes"),
        ({"app": "abci"}, "one option"),
    ],
)
def test_nobody_contributes_to_terms_that_cannot_run(founded, tmp_path, terms, problem):
    file = edited(founded, "begin", tmp_path, lambda document: document["terms"].update(terms))
    assert problem in refusal("ceremony", "contribute", file, "--home", founded.homes[0])


def test_cards_that_cannot_link_are_refused(founded, tmp_path):
    first = Card.parse(founded.cards[0].read_bytes())
    own, namesake = make_identity("own").certificate, make_identity(f"BBEXT  {first.key[:32]}")
    port = int(first.address.rpartition(":")[2])
    begin = ("ceremony", "begin", tmp_path / "new.json", founded.cards[0], tmp_path / "card")
    for key, certificate, address, problem in [
        (signing_key(founded.homes[0]), own, "127.0.0.1:1", "the same key"),
        (None, namesake.certificate, "127.0.0.1:1", "the same name in their certificates"),
        (None, b"junk", "127.0.0.1:1", "its certificate is not one"),
        (None, own, f"localhost:{port + 1}", "the same port"),
        (None, own, "b.example:7700", "127.0.0.1 is no address that other nodes can reach"),
    ]:
        card = Card.make(key or SigningKey(bytes(32)), certificate, address, "http://b")
        (tmp_path / "card").write_bytes(to_json(card))
        assert problem in refusal(*begin, "--admin", founded.admin)
    assert "not a public key" in refusal(*begin, "--admin", "ann.key")
    assert "exists" in refusal("ceremony", "begin", *founded.cards, "--admin", founded.admin)
    assert not (tmp_path / "new.json").exists()


def test_enrolling_again_keeps_the_keys_and_changes_the_address(tmp_path):
    home = make_chain(tmp_path / "dealt") / "node2"
    before = {path: path.read_bytes() for path in home.iterdir()}
    card = Card.parse(enrol(home, 9000, "c.example").read_bytes())
    known = NodeHome.load(home).genesis.validators[2]
    assert (card.key, card.certificate) == (known.key, known.certificate)
    assert (card.address, card.api) == ("c.example:9000", "https://c.example:9001")
    assert all(path.read_bytes() == content for path, content in before.items())


def test_an_abci_chain_on_two_hosts(tmp_path):
    options = ("--app", "abci", "--block-interval", 2, "--accumulator", "merkle")
    founders = Founders(tmp_path, *options, hosts=["a.example", "b.example"])
    file = edited(founders, "begin", tmp_path, lambda document: document.update(app_genesis="e30="))
    said = refusal("ceremony", "contribute", file, "--home", founders.homes[0])
    assert "not the file that the terms name" in said
    founders.all("contribute", "sign", "finish")
    for folder in founders.homes:
        home = NodeHome.load(folder)
        assert home.genesis.writers == founders.keys
        assert home.config.app["block_interval"] == 2
        assert (home.config.api.tls_file, home.config.api.token_file) == ("tls.key", "api.token")
        assert len(json.loads((folder / "comet-genesis.json").read_text())["validators"]) == 2
