"""The checks on a set of cards that a person makes before vouching for it."""

import ssl
from collections.abc import Hashable, Iterator, Mapping

from cryptography import x509

from bbext_chain.ledger.card import Card
from bbext_chain.ledger.validators import Member
from bbext_node.address import Address
from bbext_node.errors import NodeError
from bbext_tools.plan import check_hosts, machine


def check_cards(cards: Mapping[str, Card | Member]) -> None:
    """Raises `NodeError` unless these validators can link. Each card comes under its name."""
    owners: dict[tuple[str, Hashable], str] = {}
    for name, card in cards.items():
        try:
            claims = list(_claims(card))
        except ValueError as error:
            raise NodeError(f"the card of {name} cannot be used: {error}") from None
        for claim in claims:
            if owners.setdefault(claim, name) != name:
                raise NodeError(f"the cards of {owners[claim]} and {name} have the same {claim[0]}")
    addresses = (Address.parse(card.address) for card in cards.values() if card.address)
    check_hosts([address.host for address in addresses], "the cards")


def _claims(card: Card | Member) -> Iterator[tuple[str, Hashable]]:
    """What no two validators may share."""
    yield "key", card.key
    yield "name in their certificates", _subject(bytes.fromhex(card.certificate))
    if card.address:
        address = Address.parse(card.address)
        for port in (address.port, address.port + 1):
            yield "port: each node takes its --port and the next one", (machine(address), port)


def _subject(certificate: bytes) -> str:
    """As OpenSSL compares it. Of two pinned certificates with one subject, it finds only one."""
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificate)
        parsed = x509.load_der_x509_certificate(certificate)
        limits = parsed.extensions.get_extension_for_class(x509.BasicConstraints).value
        (name,) = parsed.subject
        if parsed.issuer == parsed.subject and not limits.ca and isinstance(name.value, str):
            return " ".join(name.value.lower().split())
    except Exception:
        # The parser has many errors of its own, with no common base.
        pass
    raise ValueError('its certificate is not one that "bbext ceremony enrol" makes')
