import pytest

from bbext_chain.ledger.block import (
    Header,
    InvalidBlock,
    decode_certificate,
    encode_certificate,
    sign_vote,
    vote_statement,
)
from bbext_chain.ledger.validators import ValidatorHistory
from bbext_node.home.folder import NodeHome
from bbext_tools.dealer import node_folder
from tests.harness import make_chain


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    home = make_chain(tmp_path_factory.mktemp("chain"), nodes=5)
    return [NodeHome.load(node_folder(home, node)) for node in range(5)]


def header_for(chain_id):
    return Header(chain_id, 1, 1, chain_id, 0, 0, bytes(32), bytes(32), bytes(32))


def votes(nodes, header):
    return {index: node.key.sign(vote_statement(header.hash)) for index, node in enumerate(nodes)}


def test_a_quorum_certifies_and_nothing_less_does(nodes):
    genesis = nodes[0].genesis
    header = header_for(genesis.chain_id)
    three, four = votes(nodes[:3], header), votes(nodes[:4], header)
    assert (
        ValidatorHistory(genesis).certified_header(header.encode(), encode_certificate(four))
        == header
    )
    for certificate in (
        encode_certificate(three),
        encode_certificate(three) + encode_certificate({2: three[2]}),
        encode_certificate({**three, 3: three[2]}),
        encode_certificate({**three, 5: four[3]}),
        encode_certificate(votes(nodes[:4], header._replace(height=2))),
        encode_certificate(four)[:-1],
    ):
        with pytest.raises(InvalidBlock):
            ValidatorHistory(genesis).certified_header(header.encode(), certificate)


def test_the_same_keys_cannot_vouch_for_another_chain(nodes):
    header = header_for(bytes(32))
    with pytest.raises(InvalidBlock, match="another chain"):
        ValidatorHistory(nodes[0].genesis).certified_header(
            header.encode(), encode_certificate(votes(nodes, header))
        )


def test_a_certificate_with_a_statement_holds_for_that_statement_alone(nodes):
    history, header = ValidatorHistory(nodes[0].genesis), header_for(nodes[0].genesis.chain_id)
    signed = {i: sign_vote(node.key, header.hash, b"said") for i, node in enumerate(nodes)}
    certificate = encode_certificate(signed, b"said")
    assert history.certified_header(header.encode(), certificate) == header
    assert decode_certificate(certificate) == signed
    assert signed[0][64:] == nodes[0].key.sign(b"said")
    for false in (
        encode_certificate(signed, b"unsaid"),
        encode_certificate({i: vote[:64] for i, vote in signed.items()}),
    ):
        with pytest.raises(InvalidBlock):
            history.certified_header(header.encode(), false)
