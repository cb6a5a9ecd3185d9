"""A client that has its own key and no token."""

import os
import shutil
from contextlib import closing
from http.client import HTTPSConnection

import httpx
import pytest
import trio
from starlette.datastructures import Headers
from typer.testing import CliRunner

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.rights import Terms
from bbext_chain.ledger.transaction import Kind, Rejected
from bbext_client import Client, Refused
from bbext_client.home import GENESIS, write_client_config, write_key
from bbext_client.login import CHALLENGE_HEADER, PROOF_HEADER, Proof, certificate_name
from bbext_node.api.authentication import PROOF_SECONDS, Authentication, Caller
from bbext_node.api.http.listener import ApiListener
from bbext_node.home.folder import NodeHome
from bbext_node.node import open_node
from bbext_tools.ceremony import enrolment
from bbext_tools.cli import app
from tests.certificates import write_certificate
from tests.client.fronts import Front, Reply, configure, serving
from tests.harness import PATIENCE, Author, make_chain
from tests.node.api.rig import edit, error_of, protect


@pytest.fixture
def key():
    return SigningKey(os.urandom(32))


@pytest.fixture
def home_at(protected, key, tmp_path):
    def home_at(url):
        shutil.copy(protected.cluster.home / GENESIS, tmp_path)
        write_client_config(tmp_path, [url], with_token=False)
        write_key(tmp_path / "client.key", key)
        return tmp_path

    return home_at


def admin(api, kind, key):
    assert api.submit(api.author.sign(key.public, kind)).json()["code"] == "ok"


def passing_on(api, seen):
    """A mock that forwards each request with its proof, and brings back the node's challenge."""

    def conduct(request):
        proof = {name: value for name, value in request.headers.items() if name == PROOF_HEADER}
        seen.extend(proof.values())
        with closing(HTTPSConnection(*api.address, context=api.tls)) as connection:
            connection.request(request.command, request.path, request.body, proof)
            reply = connection.getresponse()
            challenge = [(n, v) for n, v in reply.getheaders() if n == CHALLENGE_HEADER.lower()]
            return Reply(reply.status, reply.read(), challenge)

    return conduct


def test_the_validators_are_listed_for_a_key_in_another_file(protected, home_at, tmp_path):
    listing = ["validators", "list", "--home", str(home_at(protected.url))]
    assert "bbext grant" in CliRunner().invoke(app, listing).stderr
    write_key(tmp_path / "granted.key", protected.author.key)
    result = CliRunner().invoke(app, [*listing, "--key", str(tmp_path / "granted.key")])
    assert "validator 0" in result.stdout


def test_a_key_gets_in_while_it_is_granted(protected, home_at, key):
    with Client(home_at(protected.url), timeout=PATIENCE) as client:
        with pytest.raises(Refused, match=f'"bbext grant {client.public_key}"') as refusal:
            client.status()
        assert refusal.value.code == "no-access"
        admin(protected, Kind.GRANT, key)
        client.put("own key", value := os.urandom(300_000))
        challenges = protected.metrics()["bbext_api_replies_total", "401"]
        assert client.get("own key") == value
        assert protected.metrics()["bbext_api_replies_total", "401"] == challenges
        admin(protected, Kind.REVOKE, key)
        with pytest.raises(Refused, match="no access"):
            client.get("own key")


def test_a_reader_reads_and_cannot_write(protected, home_at, key):
    protected.submit(protected.author.sign(key.public + Terms(read_only=True).encode(), Kind.GRANT))
    protected.put("for readers", b"v")
    with Client(home_at(protected.url), timeout=PATIENCE) as client:
        assert client.get("for readers") == b"v"
        with pytest.raises(Refused) as refusal:
            client.put("for readers", b"w")
        assert refusal.value.code == "no-access"


def test_a_client_renews_a_proof_that_is_refused(protected):
    with Client(protected.cluster.home, node=protected.url, timeout=PATIENCE) as client:
        client.status()
        (remote,) = client._client._nodes.remotes
        stale = Proof.decode(remote._login.proof)._replace(challenge=bytes(32))
        remote._login = remote._login._replace(proof=stale.encode())
        assert client.put("renewed", bytes(2_000_000)).code == "ok"


def test_a_client_without_a_key_is_told_how_to_get_one(protected, home_at):
    home = home_at(protected.url)
    (home / "client.key").unlink()
    with Client(home) as client, pytest.raises(Refused, match="bbext keygen"):
        client.status()


def test_a_validators_key_reads(protected):
    folder = protected.folder
    with Client(folder, node=protected.url, key=folder / "validator.key") as client:
        assert client.status()["node"] == 0


def proof_of(api, key, http):
    genesis = api.cluster.genesis
    name = certificate_name(bytes.fromhex(genesis.validators[0].certificate))
    challenge = bytes.fromhex(http.get("/v1/status").headers[CHALLENGE_HEADER])
    return {PROOF_HEADER: Proof.sign(key, genesis.chain_id, challenge, [name]).encode()}


def test_an_export_is_broken_off_when_its_key_is_revoked(protected, stranger, key):
    admin(protected, Kind.GRANT, key)
    protected.submit_batch([protected.author.put(f"big/{n}", b"x" * 2**21) for n in range(7)])
    proof = proof_of(protected, key, stranger)
    with stranger.stream("GET", "/v1/export?prefix=big/", headers=proof) as export:
        assert export.status_code == 200
        admin(protected, Kind.REVOKE, key)
        with pytest.raises(httpx.TransportError):
            export.read()


def test_a_stream_ends_when_its_key_is_revoked(protected, key):
    admin(protected, Kind.GRANT, key)
    with httpx.Client(base_url=protected.url, verify=protected.tls, trust_env=False) as http:
        proof = proof_of(protected, key, http)
        with http.stream("GET", "/v1/blocks/stream", headers=proof, timeout=20) as events:
            lines = events.iter_lines()
            protected.put("k", b"v")
            assert any(line.startswith("data:") for line in lines)
            admin(protected, Kind.REVOKE, key)
            assert not any(line.startswith((": idle", "data:")) for line in lines)
        assert error_of(http.get("/v1/status", headers=proof)) == (403, "no-access")


@pytest.mark.parametrize("tls", [False, True])
def test_a_proof_that_one_server_has_seen_is_void_at_another(
    protected, home_at, key, tls, tmp_path
):
    admin(protected, Kind.GRANT, key)
    seen, pem = [], write_certificate(tmp_path / "other.pem")
    with Front("", passing_on(protected, seen), serving(pem) if tls else None) as other:
        home = home_at(url := other.url.replace("127.0.0.1", "localhost"))
        configure(home, f'ca_file = "{pem}"')
        with Client(home) as client, pytest.raises(Refused, match=f"not known as {url}.*api.urls"):
            client.status()
    assert len(seen) == 1


def test_a_proof_goes_only_to_the_validator_that_it_names(tmp_path):
    """Clients trust every validator's certificate at every URL."""
    home, seen = make_chain(tmp_path), []
    contexts = [serving(home / f"node{node}" / "tls.key") for node in (0, 1)]
    names = [
        certificate_name(bytes.fromhex(v.certificate)) for v in Author(home).genesis.validators
    ]

    def conduct(request):
        if proof := request.headers[PROOF_HEADER]:
            seen.append((request.connection.context, Proof.decode(proof).names))
            return Reply(200, b"answer")
        error = {"error": {"code": "unauthorized", "message": ""}}
        return Reply(401, error, [(CHALLENGE_HEADER, "00" * 32)])

    with Front("", conduct, contexts[0]) as front, Client(home, node=front.url) as client:
        remote = client._client._nodes.remotes[0]
        for context in contexts:
            front.socket._context = context
            assert client._run(lambda: remote.fetch("/")) == b"answer"
    assert seen == [(contexts[0], (names[0],)), (contexts[1], (names[1],))]


async def test_a_proof_is_for_one_node_chain_and_stretch_of_time(tmp_path, autojump_clock):
    folder, url = make_chain(tmp_path, 1) / "node0", "https://a.example/ledger"
    protect(folder)
    edit(folder / "config.toml", "[api]", f'[api]\nurls = ["{url}/"]')
    home, key = NodeHome.load(folder), Author(tmp_path).key
    with open_node(home) as node:
        authentication, other = (
            Authentication(node.chain, ApiListener.of(home, False), False) for _ in range(2)
        )

        def sign(at=authentication, chain_id=home.genesis.chain_id, name=url):
            return Proof.sign(key, chain_id, bytes.fromhex(at.challenge()), [name])

        def verdict(proof):
            try:
                text = proof if isinstance(proof, str) else proof.encode()
                return authentication.admit(Headers({PROOF_HEADER: text}), public=False).key
            except Rejected as refusal:
                return refusal.code

        good = sign()
        assert verdict(good) == key.public
        assert verdict(sign(at=other)) == "unauthorized"
        assert verdict(sign(name="https://b.example")) == "bad-host"
        assert verdict(sign(name="https://b.example")._replace(names=(url,))) == "wrong-chain"
        assert verdict(sign(chain_id=bytes(32))) == "wrong-chain"
        assert verdict(good._replace(key=b"")) == "wrong-chain"
        for junk in ("", "é é é", "00 00 00", "0" * 5000):
            assert verdict(junk) == "unauthorized"
        await trio.sleep(PROOF_SECONDS - 1)
        assert verdict(good) == key.public
        await trio.sleep(1)
        assert (verdict(good), verdict(sign())) == ("unauthorized", key.public)


async def test_a_newcomer_admits_its_own_key(tmp_path):
    home, folder = NodeHome.load(make_chain(tmp_path / "c", 1) / "node0"), tmp_path / "new"
    card = enrolment.enrol(folder, "127.0.0.1", 7000)
    enrolment.write_node(folder, card, home.genesis, home.config.peers.addresses, {})
    shutil.copy(home.folder / GENESIS, folder)
    with open_node(home := NodeHome.load(folder)) as node:
        authentication = Authentication(node.chain, ApiListener.of(home, False), False)
        admitted = [
            authentication.still_admits(Caller(key=key)) for key in (home.key.public, bytes(32))
        ]
        assert admitted == [True, False]


def test_only_listed_origins_get_cors(protected, stranger, api):
    def preflight(http, origin):
        asks = {"Access-Control-Request-Method": "POST"}
        asks["Access-Control-Request-Headers"] = "authorization, bbext-proof, content-type"
        return http.options("/v1/transactions", headers={"Origin": origin, **asks})

    allowed, listed = "Access-Control-Allow-Origin", "https://app.example"
    reply = preflight(stranger, listed)
    assert (reply.status_code, reply.headers[allowed]) == (200, listed)
    reply = stranger.get("/v1/status", headers={"Origin": listed})
    assert (reply.status_code, reply.headers[allowed]) == (401, listed)
    for http, origin in ((protected.http, f"{listed}.org"), (api.http, listed)):
        assert allowed not in preflight(http, origin).headers
        assert allowed not in http.get("/v1/status", headers={"Origin": origin}).headers
