"""A chain that a release has dealt is taken out of its dealer's hands."""

import json
import shutil
import signal
from contextlib import closing

import pytest

from bbext_chain.crypto.powers import accumulator_key
from bbext_chain.ledger import council
from bbext_client import Client, ClientError
from bbext_client.home import GENESIS, VALIDATORS
from bbext_node.home.folder import DATABASE
from bbext_storage.store import ChainStore
from bbext_tools.audit import audit
from bbext_tools.cluster import Cluster
from tests.ceremony.founders import command, refusal
from tests.ceremony.operators import has_left, listed, newcomer, vote, wait_until_voting
from tests.release.installations import FIRST, PATIENCE, marks
from tests.release.nodes import Nodes

pytestmark = marks(FIRST)


def test_the_dealer_keeps_nothing_that_signs_a_new_block(release, tmp_path):
    home, kept, admin = tmp_path / "chain", tmp_path / "kept", tmp_path / "admin.key"
    with Nodes(release, home) as nodes:
        nodes.start(release)
        first = json.loads(release.bbext("put", "first", "record", "--json", "--home", home))["id"]
        nodes.settle()
        nodes.end(signal.SIGTERM)
    shutil.copytree(home, kept)

    with Cluster(home) as chain, Client(home, timeout=PATIENCE) as dealer:
        chain.start()
        assert "bbext upgrade" in refusal("validators", "propose", "--home", chain.folder(0))
        command("upgrade", "--force", "--home", home)

        new = command("keygen", admin).stdout.strip()
        options = ["--add-admin", new, "--remove-admin", dealer.public_key]
        for index in range(4):
            options += ["--add", newcomer(chain, home)[1], "--remove", index]
        vote(chain, [0, 1, 2], *options)
        assert all(has_left(chain, node) for node in range(4))
        wait_until_voting(chain, 4)

        ours, key = chain.folder(4), ("--key", admin, "--home", chain.folder(4))
        command("revoke", dealer.public_key, *key)
        command("grant", new, *key)
        with closing(ChainStore(ours / DATABASE, dealer.genesis.chain_id, read_only=True)) as store:
            keys = council.keys(store)
        assert keys.coin.joint.hex() != dealer.genesis.coin_key
        assert (
            accumulator_key(keys.powers).g2_power.hex() != dealer.genesis.accumulator_key.g2_power
        )
        with (
            Client(ours, node=chain.url(4), key=kept / "client.key") as client,
            pytest.raises(ClientError, match="access"),
        ):
            client.put("by", "the dealer")

        # The dealer runs its copies at the founders' addresses, to well past the change.
        start = listed(ours)["start"]
        informed = shutil.copytree(
            kept, tmp_path / "informed", ignore=shutil.ignore_patterns("node*")
        )
        shutil.copy(ours / VALIDATORS, informed)
        with Cluster(kept) as fork, Client(kept, timeout=PATIENCE) as forger:
            fork.start()
            while (forged := forger.put("first", "forgery")).height <= start:
                pass
            with Client(informed, node=fork.url(0), timeout=5) as client:
                for believe in (lambda: client.wait(forged.id), lambda: client.get("first")):
                    with pytest.raises(ClientError):
                        believe()
            with Client(ours, key=admin, timeout=PATIENCE) as client:
                last = client.put("last", "record")
                assert client.get("first") == b"record"
                assert client.receipt(forged.id) is None

        for tx in (first, last.id):
            (tmp_path / "receipt").write_text(command("receipt", tx, *key).stdout)
            command("verify", tmp_path / "receipt", "--genesis", kept / GENESIS)
    assert max(audit(chain.folder(node)).height for node in range(4, 8)) >= last.height
