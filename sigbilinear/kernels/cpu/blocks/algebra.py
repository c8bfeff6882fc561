"""The products of a block's state, a tuple of n vectors with one block in each lane, with a packed generator.

A generator is M = S − Sᵀ − diag(d) with an additive term b. It is stored as the n(n−1)/2 entries of S above the
diagonal, row by row, then d, then b.
"""

from itertools import combinations
from typing import Any

from numba import types
from numba.core import cgutils

from sigbilinear.kernels.cpu.jit import intrinsic
from sigbilinear.kernels.cpu.simd import emit_fma
from sigbilinear.kernels.cpu.tuples import emit_place


def _pairs(size: int) -> list[tuple[int, tuple[int, int]]]:
    """(place, (row, column)) of each entry of S, diagonal by diagonal, so that neighbours add to different sums."""
    return sorted(enumerate(combinations(range(size), 2)), key=lambda pair: pair[1][1] - pair[1][0])


def _product(transposed: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        M, x = args[0], cgutils.unpack_tuple(builder, args[1])
        pairs = _pairs(len(x))
        damping = [builder.load(emit_place(builder, M, len(pairs) + i), align=4) for i in range(len(x))]
        negated = [builder.fmul(d, value) for d, value in zip(damping, x, strict=True)]  # the sums of −M x
        for place, pair in pairs:
            i, j = pair[::-1] if transposed else pair
            entry = builder.load(emit_place(builder, M, place), align=4)
            negated[i] = emit_fma(builder, builder.fneg(entry), x[j], negated[i])
            negated[j] = emit_fma(builder, entry, x[i], negated[j])
        return cgutils.pack_array(builder, [builder.fneg(value) for value in negated])

    @intrinsic
    def product(typing: Any, M: Any, x: Any) -> Any:
        return x(M, x), generate

    return product


generator_times, transposed_times = _product(False), _product(True)


@intrinsic
def add_outer(typing: Any, G: Any, z: Any, x: Any) -> Any:
    """G += the gradient of zᵀ M x in the entries of S and d."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        left, right = (cgutils.unpack_tuple(builder, arg) for arg in args[1:])
        pairs = _pairs(len(left))
        for place, (i, j) in [*pairs, *((len(pairs) + i, (i, i)) for i in range(len(left)))]:
            address = emit_place(builder, args[0], place)
            value = emit_fma(builder, builder.fneg(left[j]), right[i], builder.load(address, align=4))
            builder.store(value if i == j else emit_fma(builder, left[i], right[j], value), address, align=4)

    return types.void(G, z, x), generate
