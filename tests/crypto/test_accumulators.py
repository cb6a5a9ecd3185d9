from hashlib import sha256

import pytest

from bbext_chain.crypto.accumulator import Claim, MerkleAccumulator
from bbext_chain.crypto.bilinear import BilinearAccumulator, generate_key
from bbext_chain.crypto.bn254_reference import ReferenceBn254
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.merkle import MerkleTree, proves

TRAPDOOR = 1234567


def shards(n):
    return [b"shard %d" % index for index in range(n)]


def claims(accumulator, n):
    commitment, witness = accumulator.accumulate(shards(n))
    return commitment, [Claim(i, shard, witness(i)) for i, shard in enumerate(shards(n))]


@pytest.fixture(scope="module", params=[*Curve, "merkle"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def accumulator(kind):
    if kind == "merkle":
        return MerkleAccumulator()
    return BilinearAccumulator(generate_key(256, TRAPDOOR, kind))


@pytest.mark.parametrize("n", [1, 2, 5, 7, 16])
def test_true_claims_hold_alone_and_together(accumulator, n):
    commitment, true = claims(accumulator, n)
    assert accumulator.verify(commitment, n, true)
    assert all(accumulator.verify(commitment, n, [claim]) for claim in true)


def test_lemma_no_witness_for_a_shard_outside_the_set(accumulator):
    commitment, true = claims(accumulator, 7)
    witness = true[2].witness
    for change in (
        {"shard": b"other"},
        {"position": 3},
        {"position": 7},
        {"witness": true[3].witness},
        {"witness": b""},
        {"witness": bytes(len(witness))},
        {"witness": witness[:-1]},
        {"witness": witness + witness[:32]},
        {"witness": commitment},
    ):
        false = true[2]._replace(**change)
        assert not accumulator.verify(commitment, 7, [false]), change
        assert not accumulator.verify(commitment, 7, [true[0], false, true[1]]), change


def test_claims_do_not_hold_under_another_commitment(accumulator):
    _, true = claims(accumulator, 4)
    for other in (b"", bytes(32), b"\xff" * 128, accumulator.accumulate(shards(4)[::-1])[0]):
        assert not accumulator.verify(other, 4, true[:1])


def test_witness_size_from_4_to_256_parties(kind, accumulator):
    sizes = [len(accumulator.accumulate(shards(n)).witness(0)) for n in (4, 16, 64, 256)]
    assert sizes == {"merkle": [64, 128, 192, 256], "bn254": [32] * 4, "bls12-381": [96] * 4}[kind]


def test_commitments_are_pinned(kind, accumulator):
    pinned = {
        "merkle": "1a0e5c9c21d5f9b8b8ff211365b208b444059aa39096c14c1e46983fea468791",
        "bls12-381": "03b4c59953f428f3bf5a15c1def00a3d5836fa9f32e457aa8d58932fc8dc4909",
        "bn254": "5f8fd30fea4ddc3d41214ebcc2a591ad26e4cce913a8c5fd3150ce520f2ca889",
    }
    assert accumulator.accumulate(shards(4)).commitment.hex() == pinned[kind]


def test_errors_that_cancel_in_a_plain_sum_fail_the_batch():
    group, accumulator = Curve.BN254.group, BilinearAccumulator(generate_key(4, TRAPDOOR))
    commitment, (claim, *_) = claims(accumulator, 4)
    point = group.decode_g1(claim.witness)
    shifted = [group.encode_g1(group.add(point, by)) for by in (group.g1, group.neg(group.g1))]
    assert not accumulator.verify(commitment, 4, [claim._replace(witness=w) for w in shifted])


def test_py_ecc_makes_and_checks_the_same_witnesses():
    key = generate_key(3, TRAPDOOR)
    reference = BilinearAccumulator(key, ReferenceBn254())
    commitment, true = claims(BilinearAccumulator(key), 3)
    assert claims(reference, 3) == (commitment, true)
    assert reference.verify(commitment, 3, true)
    assert not reference.verify(commitment, 3, [true[0]._replace(shard=b"other")])


def test_more_shards_than_the_key_allows_are_refused():
    with pytest.raises(ValueError, match="at most 3 shards"):
        BilinearAccumulator(generate_key(3, TRAPDOOR)).accumulate(shards(4))


@pytest.mark.parametrize("count", range(1, 12))
def test_merkle_root_follows_rfc_6962(count):
    def root(leaves):
        if len(leaves) == 1:
            return sha256(b"\0" + leaves[0]).digest()
        split = 1 << (len(leaves) - 1).bit_length() - 1
        return sha256(b"\1" + root(leaves[:split]) + root(leaves[split:])).digest()

    assert MerkleTree(shards(count)).root == root(shards(count))


@pytest.mark.parametrize("count", [1, 2, 8, 9, 17, 65])
def test_a_wide_tree_proves_each_leaf_at_its_own_place_alone(count):
    leaves = [bytes([number]) for number in range(count)]
    tree = MerkleTree(leaves, 8)
    for index, leaf in enumerate(leaves):
        proof = tree.proof(index)
        places = [at for at in range(count) if proves(tree.root, leaf, at, count, proof, 8)]
        assert places == [index]
        assert not proves(tree.root, leaf, index, count, [*proof, tree.root], 8)
        assert not proof or not proves(tree.root, leaf, index, count, proof[:-1], 8)
