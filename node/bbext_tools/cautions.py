"""What is allowed in a chain's layout, but seldom meant."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from bbext_chain.core.committee import Committee
from bbext_node.address import Address
from bbext_node.home.folder import TLS_KEY, VALIDATOR_KEY
from bbext_tools.plan import machine

_FIRST_UNPRIVILEGED_PORT = 1024
_OUTGOING_PORTS = range(32768, 61000)


def of_layout(peers: Sequence[Address]) -> Iterator[str]:
    """Warnings about a chain whose nodes take these addresses, and the next port of each."""
    n, t = len(peers), Committee.of(len(peers)).t
    if not t:
        yield (
            f"a chain of {n} node{'s' if n > 1 else ''} tolerates no fault: it halts while any "
            "node is down. Four nodes tolerate one."
        )
    remote = Counter(filter(None, map(machine, peers)))
    for host, count in remote.items():
        if count > max(t, 1):
            yield (
                f"{host} has {count} of the {n} validators, and the chain tolerates {t} faulty: "
                "it halts while that one host is down."
            )
    ports = [peer.port + step for peer in peers for step in (0, 1)]
    if min(ports) < _FIRST_UNPRIVILEGED_PORT:
        yield f"only root may take port {min(ports)}; a --base-port above 1023 needs no privilege."
    if any(port in _OUTGOING_PORTS for port in ports):
        yield (
            f"Linux gives ports {_OUTGOING_PORTS[0]} to {_OUTGOING_PORTS[-1]} to outgoing "
            "connections, so a node may find its port taken; a lower --base-port avoids that."
        )


def of_secrets(folder: Path) -> Iterator[str]:
    """Warnings about a node's folder, whose modes a copy or a file system may have lost."""
    for path in (folder / VALIDATOR_KEY, folder / TLS_KEY):
        try:
            exposed = path.stat().st_mode & 0o004 and folder.stat().st_mode & 0o001
        except OSError:
            continue
        if exposed:
            yield (
                f"every user may read the secret {path}; chmod it to 600, on a file system "
                "that keeps modes."
            )
