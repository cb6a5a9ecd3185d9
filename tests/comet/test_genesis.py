"""What a genesis and an update may hold, and what stays as it was on a chain of the release."""

import json
from hashlib import sha256

import pytest

from bbext_chain.ledger.documents import DocumentError
from bbext_comet import blocks, founding, params, times
from bbext_comet.genesis import CometGenesis
from bbext_comet.rpc import views
from bbext_comet.schema import pb
from bbext_comet.state import State
from tests.comet.chains import LEAST, b64, genesis_file
from tests.comet.test_formats import genesis

ML_DSA = [bytes([i]) * 1952 for i in range(2)]


def of_the_release(**fields):
    return CometGenesis.parse(json.dumps(LEAST | fields).encode(), first_rules=2)


def validator(key=bytes(32), power=1, **more):
    public = {"type": "tendermint/PubKeyEd25519", "value": b64(key)}
    return {"pub_key": public, "power": str(power), **more}


def with_params(group, **values):
    return {"consensus_params": {group: values}}


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        (with_params("block", max_bytes="0"), "block.max_bytes"),
        (with_params("block", max_bytes=str(100 * 2**20 + 1)), "block.max_bytes"),
        (with_params("evidence", max_age_num_blocks="0"), "max_age_num_blocks"),
        (with_params("evidence", max_age_duration="0"), "max_age_duration"),
        (with_params("evidence", max_bytes=str(2**30)), "evidence.max_bytes"),
        (with_params("validator", pub_key_types=[]), "pub_key_types"),
        (with_params("validator", pub_key_types=["rsa"]), "pub_key_types"),
        ({"validators": [validator(), validator()]}, "twice"),
        ({"validators": [validator(address="00" * 20)]}, "should be 66687AAD"),
        ({"validators": [validator(power=2**60)]}, "total power"),
        ({"genesis_time": "9999-12-31T23:59:59-01:00"}, "genesis_time"),
    ],
)
def test_a_genesis_that_cometbft_refuses_founds_no_chain_and_an_old_one_opens(
    tmp_path, fields, named
):
    with pytest.raises(DocumentError, match=named):
        founding.genesis_file(genesis_file(tmp_path, **fields), "c", [bytes(32)])
    assert of_the_release(**fields).chain_id == "c"


def test_the_first_block_is_dated_at_genesis_unless_the_chain_is_of_the_release():
    start = genesis().time
    micros = start // 1000 + 5
    dates = [each.block_time(n, micros) for each in (genesis(), of_the_release()) for n in (1, 2)]
    assert dates == [start, *[micros * 1000] * 3]
    assert genesis(genesis_time=times.to_text(times.NEVER)).block_time(1, 5) == 5000


def test_ml_dsa_keys_are_voters_of_their_own_unless_the_chain_is_of_the_release():
    first, second = (pb.Update(pub_key={"mldsa65": key}, power=3) for key in ML_DSA)

    def voters(given):
        state = State.first(given, 0, pb.ResponseInitChain(validators=[first]), {})
        return set(state.after(pb.ResponseFinalizeBlock(validator_updates=[second])).following)

    assert voters(genesis()) == {sha256(key).digest()[:20] for key in ML_DSA}
    assert voters(of_the_release()) == {blocks.address_of(b"")}
    public = {"type": "cometbft/PubKeyMlDsa65", "value": b64(ML_DSA[0])}
    (founder,) = genesis(validators=[{"pub_key": public, "power": "3"}]).validators
    assert founder.to_message() == first


@pytest.mark.parametrize(
    ("field", "name"), [("ed25519", "Ed25519"), ("secp256k1", "Secp256K1"), ("mldsa65", "Mldsa65")]
)
def test_an_updates_key_has_the_name_that_the_go_client_knows(field, name):
    (shown,) = views.updates([pb.Update(pub_key={field: b"k"}, power=1)])
    public = {"type": f"tendermint.crypto.PublicKey_{name}", "value": {field: b"k"}}
    assert shown == {"pub_key": {"Sum": public}, "power": "1"}


def fault(before, **update):
    state = State.first(genesis(**before), 0, pb.ResponseInitChain(), {b"v": 1})
    after = state.after(pb.ResponseFinalizeBlock(consensus_param_updates=update))
    return params.fault_of_update(state.params, after.params, 10, 4)


@pytest.mark.parametrize(
    ("before", "update", "named"),
    [
        ({}, {"block": {"max_gas": 5}}, "block.max_bytes"),
        ({}, {"block": {"max_bytes": -2}}, "block.max_bytes"),
        ({}, {"block": {"max_bytes": -1, "max_gas": -2}}, "block.max_gas"),
        ({}, {"block": {"max_bytes": 5000}}, "evidence.max_bytes"),
        ({}, {"evidence": {}}, "max_age_num_blocks"),
        ({}, {"validator": {}}, "pub_key_types"),
        ({}, {"abci": {"vote_extensions_enable_height": -1}}, "below 0"),
        ({}, {"abci": {"vote_extensions_enable_height": 10}}, "not a future height"),
        (with_params("abci", vote_extensions_enable_height=10), {"abci": {}}, "cannot change"),
    ],
)
def test_an_invalid_update_is_named(before, update, named):
    assert named in fault(before, **update)


@pytest.mark.parametrize(
    ("before", "update"),
    [
        ({}, {"block": {"max_bytes": -1, "max_gas": 0}, "version": {"app": 2}}),
        ({}, {"abci": {"vote_extensions_enable_height": 11}}),
        (with_params("abci", vote_extensions_enable_height=11), {"abci": {}}),
        (with_params("block", max_bytes=5000), {"block": {"max_bytes": 5000, "max_gas": 7}}),
    ],
)
def test_a_valid_update_passes_also_beside_an_older_fault(before, update):
    assert fault(before, **update) is None
