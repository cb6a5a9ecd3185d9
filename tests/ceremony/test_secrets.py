"""No secret leaves the organisation that made it."""

import base64
import json
import re
from math import prod

from cryptography.hazmat.primitives.serialization import load_pem_private_key

from bbext_chain.crypto import threshold
from bbext_chain.crypto.bilinear import generate_key
from bbext_chain.crypto.bn254 import ORDER
from bbext_chain.crypto.signing import SigningKey


def spellings(secret):
    """Of all but its ends, which clamping or padding may change."""
    number = int.from_bytes(secret)
    yield str(number).encode()
    for data in (secret[1:-1], secret[-2:0:-1]):
        yield from (data, data.hex().encode(), data.hex().upper().encode())
        yield from (str(list(data))[1:-1].replace(" ", "").encode(), repr(data)[2:-1].encode())
        for skip in range(3):
            yield from (
                base64.b64encode(data[skip:])[:-4],
                base64.urlsafe_b64encode(data[skip:])[:-4],
            )
        yield from (base64.b32encode(data[skip:])[:-8] for skip in range(5))


def found(secret, places):
    """Text may be wrapped in lines, and may be in UTF-16."""
    return {
        name
        for name, data in places.items()
        for text in (data, re.sub(rb"[\s\0]", b"", data))
        if any(spelling in text for spelling in spellings(secret))
    }


def places_of(founded):
    places = {str(path): path.read_bytes() for path in founded.root.rglob("*") if path.is_file()}
    return places | founded.stages | {"what was printed": "".join(founded.said).encode()}


def kept_secrets(home):
    stored = json.loads((home / "validator.key").read_text())
    tls = load_pem_private_key((home / "tls.key").read_bytes(), None)
    yield "validator.key", bytes.fromhex(stored["signing_secret"])
    yield "validator.key", bytes.fromhex(stored["coin_share"])
    yield "client.key", bytes.fromhex(json.loads((home / "client.key").read_text())["secret"])
    yield "tls.key", tls.private_numbers().private_value.to_bytes(32)
    yield "api.token", base64.urlsafe_b64decode((home / "api.token").read_text().strip() + "=")
    yield None, SigningKey(bytes.fromhex(stored["signing_secret"])).exchange_secret()


def test_each_key_is_in_one_file_that_only_its_owner_can_read(founded):
    places = places_of(founded)
    for home in founded.homes:
        for name, secret in kept_secrets(home):
            assert found(secret, places) == ({str(home / name)} if name else set())
            assert not (home / (name or "")).stat().st_mode & 0o077


def test_the_coins_key_the_trapdoor_and_their_parts_are_nowhere(founded):
    scalars = [int.from_bytes(data) % (ORDER - 1) + 1 for data in founded.drawn if len(data) == 64]
    # Each founder draws two terms, a nonce, a factor and a nonce.
    polynomials = [scalars[at : at + 2] for at in range(0, len(scalars), 5)]
    coin, trapdoor = sum(scalars[0::5]) % ORDER, prod(scalars[3::5]) % ORDER
    genesis = json.loads((founded.homes[0] / "genesis.json").read_text())
    assert threshold.verify(bytes.fromhex(genesis["coin_key"]), b"", threshold.sign(coin, b""))
    assert generate_key(0, trapdoor).g2_power.hex() == genesis["accumulator_key"]["g2_power"]

    shares = [threshold.evaluate(terms, x) for terms in polynomials for x in range(1, 5)]
    places = places_of(founded)
    everything = {"anywhere": b"|".join(set(places.values()))}
    for secret in (*founded.drawn, *(n.to_bytes(32) for n in (coin, trapdoor, *scalars, *shares))):
        assert not found(secret, everything)
