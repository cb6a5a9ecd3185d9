"""How many times the CPU time of the native backends their Python fallbacks take.

python benchmarks/fallbacks.py
"""

import os
import time
from functools import partial

from bbext_chain.coding.cauchy_native import NativeCauchy
from bbext_chain.coding.cauchy_reference import ReferenceCauchy
from bbext_chain.core.committee import Committee
from bbext_chain.crypto.accumulator import Claim
from bbext_chain.crypto.bilinear import BilinearAccumulator, generate_key
from bbext_chain.crypto.bls12_381_native import NativeBls12381
from bbext_chain.crypto.bls12_381_reference import ReferenceBls12381
from bbext_chain.crypto.bn254_native import NativeBn254
from bbext_chain.crypto.bn254_reference import ReferenceBn254
from bbext_chain.crypto.curves import Curve


def cpu_seconds(work):
    """For one call: the least of three means, each over at least half a second."""
    means = []
    for _ in range(3):
        calls, start = 0, time.process_time()
        while (spent := time.process_time() - start) < 0.5:
            work()
            calls += 1
        means.append(spent / calls)
    return min(means)


def pairing_work(curve, group):
    accumulator = BilinearAccumulator(generate_key(4, 2**200 + 1, curve), group)
    shards = [os.urandom(32) for _ in range(4)]
    made = accumulator.accumulate(shards)
    claims = [Claim(0, shards[0], made.witness(0))]
    pairs = [(group.g1, group.g2), (group.neg(group.g1), group.g2)]
    return {
        f"{curve}: check two pairings": partial(group.pairings_cancel, pairs),
        f"{curve}: verify a witness": partial(accumulator.verify, made.commitment, 4, claims),
        f"{curve}: commit to 4 shards": partial(accumulator.accumulate, shards),
    }


def coding_work(backend):
    work = {}
    for n in (4, 16):
        k = Committee.of(n).quorum
        data = os.urandom(2**17 // k * k)
        work[f"encode 128 KiB for {n}"] = partial(backend(n, k).encode, data)
    return work


def main():
    native, fallback = coding_work(NativeCauchy), coding_work(ReferenceCauchy)
    for curve, fast, slow in (
        (Curve.BN254, NativeBn254, ReferenceBn254),
        (Curve.BLS12_381, NativeBls12381, ReferenceBls12381),
    ):
        native |= pairing_work(curve, fast())
        fallback |= pairing_work(curve, slow())
    print("| Work | Native, ms | Fallback, ms | Ratio |\n|---|---|---|---|")
    for name in native:
        fast, slow = cpu_seconds(native[name]), cpu_seconds(fallback[name])
        print(f"| {name} | {fast * 1000:.3f} | {slow * 1000:.1f} | {slow / fast:.0f} |")


if __name__ == "__main__":
    main()
