"""Projects one `acs` height to large committees, with the simulator.

    python benchmarks/projection.py

A height is n broadcasts and n binary agreements, so one of each is simulated and multiplied by n.
Together they also cost what one node computes in a height, storage and TLS apart. At n = 16 the
product is checked against a whole simulated height.
"""

import time

from bbext_chain import Committee, Party
from bbext_chain.oracles.mmr import MmrAgreement
from bbext_chain.sim import simulate
from bbext_chain.sim.network import Network, contexts

MIB = 2**20
PROPOSAL = 4 * MIB
LINK = 50e6 / 8


def slot(n: int) -> tuple[int, float]:
    """The bytes and the CPU seconds of one node's proposal, over all nodes."""
    parties = {c.me: Party(MmrAgreement(c)) for c in contexts(Committee.of(n), b"projection")}
    started = time.process_time()
    agreement = Network(parties, seed=0)
    for party in parties:
        agreement.input(party, True)
    agreement.run()
    broadcast = simulate("async-rb", nodes=n, size=PROPOSAL)
    return broadcast.honest_bytes + agreement.bytes_sent.total(), time.process_time() - started


if __name__ == "__main__":
    print("| n | Bytes over (n - 1) x payload | Link-bound MiB/s | CPU s a node a height |")
    print("|---|---|---|---|")
    for n in (16, 64, 256):
        sent, cpu = slot(n)
        rate = n * PROPOSAL / (sent / LINK) / MIB
        print(f"| {n} | {sent / ((n - 1) * PROPOSAL):.4f} | {rate:.2f} | {cpu:.1f} |", flush=True)
    whole = simulate("acs", nodes=16, size=PROPOSAL).honest_bytes
    print(f"\nA whole height at n = 16: {whole / (16 * 15 * PROPOSAL):.4f}")
