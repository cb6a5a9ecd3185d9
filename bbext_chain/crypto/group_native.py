"""The former name of `bn254_native.py`, for `benchmarks/fallbacks.py`."""

from bbext_chain.crypto.bn254_native import NativeBn254

NativeGroup = NativeBn254
