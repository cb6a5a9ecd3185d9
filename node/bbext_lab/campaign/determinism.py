"""Makes a seed fix a whole run: entropy, clocks, threads and the order in which tasks run.

The order of a set of bytes also depends on `PYTHONHASHSEED`, which only a new process can choose.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import cache
from hashlib import sha256
from random import Random
from unittest.mock import patch

import trio
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from bbext_lab.campaign.patches import replace_everywhere
from bbext_node.links import tls
from bbext_storage.chores import Chores

_START = datetime(2030, 1, 1, tzinfo=UTC)


def fix_by_seed(exits: ExitStack, seed: int, clock: trio.abc.Clock) -> None:
    """Take over every source of chance until `exits` closes. `Network` moves the wall clock."""
    entropy = Random(f"entropy {seed}").randbytes
    replacements: dict[str, object] = {
        "os.urandom": entropy,
        "random._urandom": entropy,
        "time.time_ns": lambda: int(_START.timestamp()) * 10**9,
        "time.time": lambda: time.time_ns() / 1e9,
        "time.monotonic": clock.current_time,
        # Hypothesis fixes the order of trio's tasks by the same two names.
        "trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING": True,
        "trio._core._run._r": Random(f"tasks {seed}"),
    }
    for name, replacement in replacements.items():
        exits.enter_context(patch(name, replacement))
    exits.enter_context(patch.object(Chores, "start", _do_at_once))
    replace_everywhere(exits, tls, "make_identity", _make_identity)


def _do_at_once(_: Chores, chore: Callable[[], None]) -> None:
    chore()


def _make_identity(name: str, hosts: Iterable[str] = ()) -> tls.Identity:
    """Stand in for `make_identity`, whose keys and signatures come from OpenSSL's own entropy."""
    return _identity_of(name.rpartition(" ")[2])


@cache
def _identity_of(node: str) -> tls.Identity:
    key = Ed25519PrivateKey.from_private_bytes(sha256(node.encode()).digest())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, node)])
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, _START, _START)
    certificate = builder.sign(key, None)
    pem, der = serialization.Encoding.PEM, serialization.Encoding.DER
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return tls.Identity(certificate.public_bytes(der), certificate.public_bytes(pem) + secret)
