"""Whom a node links with, as the validators change.

Each TLS certificate gets a `LinkId` for as long as the node runs, and a founder's is its place in
genesis. A node seeks the newest validators that it knows of, and those who are approved to join
them. It seeks the set before the newest only until it has that set's last block, which they may be
alone in having. Any other former validator is let in just to learn of its removal and to hand in
the transactions that it had accepted, and not at all once it has been found faulty.
"""

from collections.abc import Iterable
from itertools import pairwise

from bbext_chain.ledger import council
from bbext_chain.ledger.validators import Member, ValidatorSet
from bbext_node.address import Address
from bbext_node.chain.chain import Chain
from bbext_node.home.folder import NodeHome
from bbext_node.links.mesh import Mesh
from bbext_node.links.party import Party
from bbext_node.peers import LinkId, Peer, Peers


def own_link(home: NodeHome) -> LinkId:
    founders = home.genesis.validator_keys
    return LinkId(founders.index(home.key.public) if home.keyring else len(founders))


class Directory:
    def __init__(self, home: NodeHome, chain: Chain, mesh: Mesh) -> None:
        self._chain = chain
        self._mesh = mesh
        listed = home.config.peers.addresses[: len(home.genesis.validators)]
        self._founders = [Address.parse(address) for address in listed]
        self._own = Member(key=home.key.public.hex(), certificate=home.certificate.hex())
        self._links = {v.certificate: LinkId(i) for i, v in enumerate(home.genesis.validators)}
        self._links.setdefault(self._own.certificate, own_link(home))
        self.peers: dict[LinkId, Peer] = {}
        """Everyone that this node has linked with or would."""
        self.sought: dict[LinkId, Peer] = {}
        """Those with whom it shares blocks."""
        self.refresh()

    def of(self, validator_set: ValidatorSet) -> Peers:
        """Return the other validators of `validator_set`, by their numbers there."""
        links = (self._links[member.certificate] for member in validator_set.members)
        return {index: self.peers[link] for index, link in enumerate(links) if link in self.peers}

    def address(self, member: Member) -> Address:
        """Return where a member listens. A card's host may be nonsense, which a dial reports."""
        if not member.address:
            return self._founders[self._links[member.certificate]]
        host, _, port = member.address.rpartition(":")
        return Address(host.strip("[]"), int(port))

    def refresh(self) -> None:
        """Call this when the chain's validators or approved newcomers may have changed."""
        validator_sets, parties = self._chain.epochs.history.validator_sets, dict[int, Party]()
        last_heights: dict[LinkId, int] = {}

        def note(name: str, member: Member, *, sought: bool) -> LinkId:
            link = self._links.setdefault(member.certificate, LinkId(len(self._links)))
            dialled = self._rank(self._own) < self._rank(member)
            address = self.address(member) if sought else None
            parties[link] = Party(name, bytes.fromhex(member.certificate), address, dialled)
            return link

        for past, following in pairwise(validator_sets):
            sought = (
                following is validator_sets[-1] and self._chain.epochs.current.number <= past.number
            )
            for member in past.members:
                link = note(f"former validator {member.key[:8]}", member, sought=sought)
                last_heights[link] = following.start - 1
        for member in self._newcomers():
            note(f"newcomer {member.key[:8]}", member, sought=True)
        for index, member in enumerate(validator_sets[-1].members):
            last_heights.pop(note(f"node {index}", member, sought=True), None)
        for link, peer in self.peers.items():
            if peer.faults and link in parties and not parties[link].address:
                del parties[link]
        if self._mesh.me not in parties:
            note(f"newcomer {self._own.key[:8]}", self._own, sought=False)
        self._mesh.link_with(parties)
        del parties[self._mesh.me]
        self.sought.clear()
        for link in map(LinkId, sorted(parties)):
            party, peer = parties[link], self.peers.setdefault(link, Peer(link, self._mesh))
            peer.name, peer.left_at = party.name, last_heights.get(link)
            if party.address:
                self.sought[link] = peer

    def _newcomers(self) -> Iterable[Member]:
        if not self._chain.epochs.is_in_newest:
            return ()
        coming = council.successors(self._chain.store) or council.dkg_session(self._chain.store)
        return coming.members if coming else ()

    def _rank(self, member: Member) -> tuple[int, str]:
        """Place a member in an order that all nodes agree on. Of two, the lower one dials."""
        return min(self._links[member.certificate], len(self._founders)), member.certificate
