"""How wide this processor's vectors are. The kernels have one source, which is compiled for that width."""

from functools import cache

from numba import config
from numba.core.codegen import get_host_cpu_features

CACHE_LINE = 64  # bytes


@cache
def has_avx512() -> bool:
    chosen = getattr(config, "CPU_FEATURES", None)  # by NUMBA_CPU_FEATURES or NUMBA_CPU_NAME
    features = get_host_cpu_features() if chosen is None else chosen
    return "+avx512f" in features.split(",")


@cache
def lane_count(itemsize: int) -> int:
    """The numbers of this size in a vector, which is one register of AVX-512 or AVX2.

    Arm has twice as many registers as AVX2, of half the width, so there a vector takes two.
    """
    return (64 if has_avx512() else 32) // itemsize
