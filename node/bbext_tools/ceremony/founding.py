"""The steps of the founding ceremony, on its file and an organisation's folder."""

import fcntl
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bbext_chain import registry
from bbext_chain.crypto.bilinear import AccumulatorKey
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.crypto.threshold import ThresholdKey
from bbext_chain.ledger import rules
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.ceremony import Ceremony, CeremonyError, version_for
from bbext_chain.ledger.documents import DocumentError, require_plain_json, to_json
from bbext_chain.ledger.genesis import Genesis
from bbext_client.drafts import replacing
from bbext_client.home import CLIENT_KEY, read_document
from bbext_node.address import Address
from bbext_node.errors import NodeError
from bbext_tools import folders
from bbext_tools.ceremony import enrolment
from bbext_tools.ceremony.cards import check_cards
from bbext_tools.plan import ABCI, Plan, app_files, app_settings, make_terms, require_installed


def begin(file: Path, card_files: Sequence[Path], admins: Sequence[bytes], plan: Plan) -> Ceremony:
    if os.path.lexists(file):
        raise NodeError(f"{file} exists; the first argument names a new file for the ceremony")
    if len(card_files) > 256:
        raise NodeError(f"a chain has from 1 to 256 nodes, not {len(card_files)}")
    cards = [read_document(path, Card.parse) for path in card_files]
    check_cards({f"validator {i} ({card_files[i]})": card for i, card in enumerate(cards)})
    terms, app_genesis = make_terms(plan, [bytes.fromhex(card.key) for card in cards], admins)
    ceremony = Ceremony(
        version=version_for(terms),
        terms=terms,
        app_genesis=app_genesis,
        block_interval=plan.block_interval,
        cards=cards,
    )
    _check_terms(ceremony)
    _write(file, ceremony)
    return ceremony


def contribute(file: Path, home: Path) -> Ceremony:
    with _turn(file, home) as (ceremony, key):
        if (me := ceremony.seat(key.public.hex())) not in ceremony.yet_to_contribute:
            waiting = ceremony.names(*ceremony.yet_to_contribute)
            step = f"pass it to {waiting}" if waiting else 'go on with "bbext ceremony sign"'
            raise NodeError(f"{ceremony.names(me)} has contributed already to {file}; {step}")
        ceremony.contribute(key, os.urandom)
    return ceremony


def sign(file: Path, home: Path) -> Ceremony:
    with _turn(file, home) as (ceremony, key):
        ceremony.sign(key)
    return ceremony


def finish(file: Path, home: Path) -> Ceremony:
    """Make `home` a node's folder if it is enrolled, and in any case a client's."""
    ceremony = _read(file)
    genesis = ceremony.signed_genesis()
    if enrolment.holds(home, genesis):
        return ceremony
    key = _own_key(ceremony, home) if enrolment.is_enrolled(home) else None
    if key is None:
        folders.require_empty(home, but_for=[CLIENT_KEY])
    with folders.drafting(home) as draft:
        if key is not None:
            me = ceremony.seat(key.public.hex())
            peers = [card.address for card in ceremony.cards]
            folders.write_validator_key(draft, key, ceremony.coin_share(key))
            enrolment.write_node(draft, ceremony.cards[me], genesis, peers, _settings(ceremony, me))
        enrolment.write_client(draft, home, [card.api for card in ceremony.cards])
        folders.write_genesis(draft, genesis, app_files(ceremony.app_genesis))
    return ceremony


@contextmanager
def _turn(file: Path, home: Path) -> Iterator[tuple[Ceremony, SigningKey]]:
    with _alone_in(file.parent):
        ceremony = _read(file)
        key = _own_key(ceremony, home)
        _check_terms(ceremony)
        yield ceremony, key
        _write(file, ceremony)


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Founders that share the file take turns. Where no lock can be had, one may lose its turn."""
    descriptor = None
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _read(file: Path) -> Ceremony:
    ceremony = read_document(file, Ceremony.parse)
    check_cards({ceremony.names(i): card for i, card in enumerate(ceremony.cards)})
    return ceremony


def _write(file: Path, ceremony: Ceremony) -> None:
    content = to_json(ceremony)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with replacing(file.resolve()) as draft:
            draft.write(content)
    except OSError as error:
        raise NodeError(f"cannot write {file}: {error.strerror}") from None


def _own_key(ceremony: Ceremony, home: Path) -> SigningKey:
    key = enrolment.signing_key(home)
    if key.public not in ceremony.keys:
        raise CeremonyError(
            f"the card of {home}, with the key {key.public.hex()}, is not in this ceremony"
        )
    return key


def _settings(ceremony: Ceremony, node: int) -> dict[str, object]:
    peers = [Address.parse(card.address) for card in ceremony.cards]
    return app_settings(ceremony.terms.app, peers, node, ceremony.block_interval)


def _check_terms(ceremony: Ceremony) -> None:
    """Before anyone works for them: this installation must be able to run that chain."""
    terms = ceremony.terms
    try:
        require_plain_json(ceremony)
        require_plain_json(terms)
        require_installed(terms)
        if not rules.BOUNDED <= terms.rules <= rules.NEWEST:
            raise ValueError(f"this version of bbext founds no chain on rules {terms.rules}")
        registry.load("app", terms.app)(_without_keys(ceremony))
        _check_app_genesis(ceremony)
        for node in ceremony.committee.members:
            _settings(ceremony, node)
    except ValueError as error:
        raise NodeError(str(error)) from None


def _check_app_genesis(ceremony: Ceremony) -> None:
    terms, file = ceremony.terms, ceremony.app_genesis
    if (file is None) == (terms.app == ABCI):
        raise DocumentError(f"field `app_genesis`: the application {ABCI} has one, and no other")
    if file is not None:
        from bbext_comet import founding

        if founding.options(file) != terms.app_options:
            raise DocumentError("field `app_genesis`: it is not the file that the terms name")


def _without_keys(ceremony: Ceremony) -> Genesis:
    """The genesis as far as it is known before the contributions."""
    n = len(ceremony.cards)
    return ceremony.terms.genesis(
        ceremony.keys,
        [bytes.fromhex(card.certificate) for card in ceremony.cards],
        ThresholdKey(b"", (b"",) * n),
        AccumulatorKey((bytes(ceremony.terms.curve.g1_bytes),) * n, b""),
    )
