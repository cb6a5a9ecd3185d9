"""Whom a node links with, as the validators change.

Each certificate gets a link number for as long as the node runs, and a founder's is its place in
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
from bbext_node.peers import Peer, Peers


def own_link(home: NodeHome) -> int:
    return home.context.me if home.context else len(home.genesis.validators)


class Directory:
    def __init__(self, home: NodeHome, chain: Chain, mesh: Mesh) -> None:
        self._chain = chain
        self._mesh = mesh
        self._founders = [Address.parse(address) for address in home.config.peers.addresses]
        self._own = Member(key=home.key.public.hex(), certificate=home.certificate.hex())
        self._links = {v.certificate: i for i, v in enumerate(home.genesis.validators)}
        self._links.setdefault(self._own.certificate, own_link(home))
        self.peers: Peers = {}
        """By link, everyone that this node has linked with or would."""
        self.sought: Peers = {}
        """By link, those with whom it shares blocks."""
        self.last_heights: dict[int, int] = {}
        """By link, the last block of each validator that has left."""
        self.refresh()

    def of(self, validator_set: ValidatorSet) -> Peers:
        """The other validators of `validator_set`, by their numbers there."""
        links = (self._links[member.certificate] for member in validator_set.members)
        return {index: self.peers[link] for index, link in enumerate(links) if link in self.peers}

    def address(self, member: Member) -> Address:
        """A card's host may be nonsense, which a dial will report."""
        if not member.address:
            return self._founders[self._links[member.certificate]]
        host, _, port = member.address.rpartition(":")
        return Address(host.strip("[]"), int(port))

    def refresh(self) -> None:
        """Call this when the chain's validators or approved newcomers may have changed."""
        validator_sets, parties = self._chain.validator_history.validator_sets, dict[int, Party]()

        def note(name: str, member: Member, *, sought: bool) -> int:
            link = self._links.setdefault(member.certificate, len(self._links))
            dialled = self._rank(self._own) < self._rank(member)
            address = self.address(member) if sought else None
            parties[link] = Party(name, bytes.fromhex(member.certificate), address, dialled)
            return link

        for past, following in pairwise(validator_sets):
            sought = (
                following is validator_sets[-1] and self._chain.validator_set.number <= past.number
            )
            for member in past.members:
                link = note(f"former validator {member.key[:8]}", member, sought=sought)
                self.last_heights[link] = following.start - 1
        for member in self._newcomers():
            note(f"newcomer {member.key[:8]}", member, sought=True)
        for index, member in enumerate(validator_sets[-1].members):
            self.last_heights.pop(note(f"node {index}", member, sought=True), None)
        for link, peer in self.peers.items():
            if peer.faults and link in parties and not parties[link].address:
                del parties[link]
        if self._mesh.me not in parties:
            note(f"newcomer {self._own.key[:8]}", self._own, sought=False)
        self._mesh.link_with(parties)
        del parties[self._mesh.me]
        self.sought.clear()
        for link, party in sorted(parties.items()):
            peer = self.peers.setdefault(link, Peer(link, self._mesh.traffic[link], link))
            peer.name = party.name
            if party.address:
                self.sought[link] = peer

    def _newcomers(self) -> Iterable[Member]:
        if not self._chain.is_current:
            return ()
        coming = council.successors(self._chain.store) or council.dkg_session(self._chain.store)
        return coming.members if coming else ()

    def _rank(self, member: Member) -> tuple[int, str]:
        """An order of the members that all nodes agree on. Of two members, the lower one dials."""
        return min(self._links[member.certificate], len(self._founders)), member.certificate
