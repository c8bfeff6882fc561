"""One step x ↦ exp(M) x + φ(M) b of a tile of systems, and its gradient. φ(M) = (exp(M) − I) / M.

That is where x' = M x + b leads in unit time. A short step, ‖M‖ ≤ `SERIES_LIMIT`, sums the Taylor series on the vector.
A longer one is taken in a few short parts. If it needs more, it is halved until it is short, and then doubled back by
squaring the matrix. So every finite step has a bounded cost.
The lanes of a warp move together, so the longest step of a tile decides for all of its runs.

`room` is the address of the program's own memory, as for `tiles.put`. It has two slots, and more for the gradient.
"""

import triton
import triton.language as tl

from sigbilinear.kernels.cuda.device.tiles import (
    diagonal,
    get,
    get_transposed,
    outer,
    plus_product,
    put,
    shared_matrix,
    shared_vector,
    times,
)

# Up to this norm no term of the series exceeds twice the vector, so little is lost to cancellation.
SERIES_LIMIT = tl.constexpr(2.0)
# The terms that float64 needs at that norm, with a drive.
MAX_DEGREE = tl.constexpr(25)
# The series of a matrix costs as much as that of a vector for each state, and the smallest tile has so many states.
MOST_PARTS = tl.constexpr(4)
# The vectors that the gradient of one step keeps.
MOST_TERMS = MOST_PARTS * MAX_DEGREE


@triton.jit
def generator(
    w: tl.tensor, live: tl.tensor, table: tl.tensor, letters: tl.tensor, SIZE: tl.constexpr, RUNS: tl.constexpr
) -> tuple:
    """Σ_i w_i table_i, as a matrix and a vector. `w` is each run's address, and `table` (letters, SIZE + 1, SIZE)."""
    M = tl.zeros((SIZE, SIZE, RUNS), table.dtype.element_ty)
    b = tl.zeros((SIZE, RUNS), table.dtype.element_ty)
    for i in range(letters):
        weight = tl.load(w + i, live, other=0.0)
        M += weight[None, None, :] * shared_matrix(table, SIZE, RUNS)
        b += weight[None, :] * shared_vector(table + SIZE * SIZE, SIZE, RUNS)
        table += (SIZE + 1) * SIZE
    return M, b


@triton.jit
def plan(transposed: tl.tensor, affine: tl.tensor, euler: tl.tensor, PARTS: tl.constexpr) -> tuple:
    """Which runs have a finite matrix; the step's parts or halvings; the factor that makes it short; and the degree.

    Unless `affine`, b must be zero. With `euler` the step is x + M x + b.
    """
    sums = tl.sum(tl.abs(transposed), axis=0)
    # A maximum skips NaN, so NaN is turned into infinity first.
    norms = tl.max(tl.where(sums < float("inf"), sums, float("inf")), axis=0)
    finite = norms < float("inf")
    # An Euler step is the series cut at degree one, which is the degree that a norm of zero selects.
    norm = tl.max(tl.where(finite & (euler == 0), norms, 0.0), axis=0)

    halvings = tl.full((), 0, tl.int32)
    parts = tl.full((), 1, tl.int32)
    scale = tl.full((), 1.0, norm.dtype)
    if norm > PARTS * SERIES_LIMIT:
        while norm > 1.0:
            norm *= 0.5
            scale *= 0.5
            halvings += 1
    elif norm > SERIES_LIMIT:
        parts = tl.ceil(norm / SERIES_LIMIT).to(tl.int32)
        scale /= parts
        norm *= scale

    # The least n with normⁿ/n! below the unit roundoff is enough for exp and its derivative. φ needs one more.
    roundoff: tl.constexpr = 2.0**-53 if norm.dtype == tl.float64 else 2.0**-24
    degree = tl.full((), 1, tl.int32)
    term = norm
    while term > roundoff:
        degree += 1
        term = term * norm / degree
    return finite, parts, halvings, scale, degree + affine


@triton.jit
def _change(transposed: tl.tensor, b: tl.tensor, x: tl.tensor, degree: tl.tensor) -> tl.tensor:
    """t_1 + … + t_degree, where t_1 = M x + b and t_j = M t_{j−1} / j. It is summed apart, so x is rounded once."""
    term = times(x, transposed) + b
    change = term
    for j in range(2, degree + 1):
        term = times(term, transposed) * (1 / tl.cast(j, x.dtype))
        change += term
    return change


@triton.jit
def _less_identity(M: tl.tensor, degree: tl.tensor, room: tl.tensor, order: tl.tensor) -> tl.tensor:
    """exp(M) − I of a short step, by Horner's rule."""
    SIZE: tl.constexpr = M.shape[0]
    slot_of_M = room + M.numel
    put(slot_of_M, M)
    F = M * (1 / degree.to(M.dtype))
    while degree > 1:
        degree -= 1
        put(room, F)
        F = plus_product(get(slot_of_M, SIZE), slot_of_M, room, order) * (1 / degree.to(M.dtype))
    return F


@triton.jit
def _squared(ones: tl.tensor, F: tl.tensor, slot_of_F: tl.tensor, order: tl.tensor) -> tuple:
    """(diag(ones) + F)², in the same form.

    Adding the identity to F would round the slow modes of a stiff system away. Never adding it would do the same to the
    modes that decay. So each 1 moves into F once its diagonal entry has fallen below a half.
    """
    F = plus_product((ones[:, None, :] + ones[None, :, :]) * F, slot_of_F, slot_of_F, order)
    on_diagonal = diagonal(F.shape[0])
    moved = tl.where(tl.sum(tl.where(on_diagonal, F, 0.0), axis=0) < -0.5, ones, 0.0)
    return ones - moved, tl.where(on_diagonal, F + moved[None, :, :], F)


@triton.jit
def affine_map(
    transposed: tl.tensor, b: tl.tensor, halvings: tl.tensor, degree: tl.tensor, room: tl.tensor, order: tl.tensor
) -> tuple:
    """The step as exp(M)ᵀ = diag(ones) + F and the shift φ(M) b, from the halved Mᵀ and b."""
    shift = _change(transposed, b, tl.zeros_like(b), degree)
    F = _less_identity(transposed, degree, room, order)
    ones = tl.full(b.shape, 1.0, b.dtype)
    for _ in range(halvings):
        shift += ones * shift + times(shift, F)
        put(room, F)
        ones, F = _squared(ones, F, room, order)
    return ones, F, shift


@triton.jit
def step(
    transposed: tl.tensor,
    b: tl.tensor,
    x: tl.tensor,
    room: tl.tensor,
    order: tl.tensor,
    affine: tl.tensor,
    euler: tl.tensor,
) -> tl.tensor:
    """The state after the step. A matrix that is not finite gives NaN throughout."""
    finite, parts, halvings, scale, degree = plan(transposed, affine, euler, MOST_PARTS)
    transposed *= scale
    b *= scale
    if halvings == 0:
        for _ in range(parts):
            x += _change(transposed, b, x, degree)
    else:
        ones, F, shift = affine_map(transposed, b, halvings, degree, room, order)
        x = ones * x + (times(x, F) + shift)
    return tl.where(finite[None, :], x, float("nan"))


@triton.jit
def step_gradient(
    w: tl.tensor,
    live: tl.tensor,
    transposes: tl.tensor,
    matrices: tl.tensor,
    letters: tl.tensor,
    x: tl.tensor,
    adjoint: tl.tensor,
    room: tl.tensor,
    order: tl.tensor,
    affine: tl.tensor,
    euler: tl.tensor,
) -> tuple:
    """The gradients of adjoint · step in Mᵀ and in b. `room` has three slots, and then `MOST_TERMS` vectors."""
    SIZE: tl.constexpr = x.shape[0]
    RUNS: tl.constexpr = x.shape[1]
    slot_of_G = room + 2 * SIZE * SIZE * RUNS
    terms = (room + 3 * SIZE * SIZE * RUNS)[None, :] + tl.arange(0, SIZE)[:, None] * RUNS
    transposed, b = generator(w, live, transposes, letters, SIZE, RUNS)
    finite, parts, halvings, scale, degree = plan(transposed, affine, euler, MOST_PARTS)
    transposed *= scale
    b *= scale
    shift = tl.zeros_like(x)
    if halvings > 0:
        shift = _change(transposed, b, shift, degree)

    x = tl.where(finite[None, :], x, float("nan"))
    tl.debug_barrier()
    for part in range(parts):
        term = x
        for j in range(degree):
            tl.store(terms + (part * degree + j) * x.numel, term)
            term = times(term, transposed) * (1 / tl.cast(j + 1, x.dtype)) + tl.where(j == 0, b, 0.0)
            x += term
    tl.debug_barrier()

    # Back through t_j = M t_{j−1} / j, where t_0 = x. Forming M again takes fewer registers than transposing.
    M, _ = generator(w, live, matrices, letters, SIZE, RUNS)
    M *= scale
    G = tl.zeros_like(M)
    by_b = tl.zeros_like(x)
    adjoint *= 1 / parts.to(x.dtype)  # since each part has that share of M and b
    for parts_done in range(parts):
        by_term = adjoint
        by_product = adjoint
        for done in range(degree):
            j = degree - done
            by_product = by_term * (1 / j.to(x.dtype))
            G += outer(tl.load(terms + ((parts - 1 - parts_done) * degree + j - 1) * x.numel), by_product)
            by_term = adjoint + times(by_product, M)
        by_b += by_product
        adjoint = by_term

    if halvings > 0:
        put(slot_of_G, G)
        F = _less_identity(M, degree, room, order)
        ones = tl.full(x.shape, 1.0, x.dtype)
        for _doubling in range(halvings):
            # The product rule for the square of the step. Halving here, and not the adjoint beforehand, keeps small
            # gradients from underflowing.
            put(room, F)
            doubled = outer(shift, by_b) + (ones[:, None, :] + ones[None, :, :]) * get(slot_of_G, SIZE)
            doubled = plus_product(doubled, room, slot_of_G, order)
            put(slot_of_G, 0.5 * plus_product(doubled, slot_of_G, room, order))
            shift += ones * shift + times(shift, get_transposed(room, SIZE))
            F = get(room, SIZE)
            by_b = 0.5 * (by_b + ones * by_b + times(by_b, F))
            ones, F = _squared(ones, F, room, order)
        G = get(slot_of_G, SIZE)
    return G, by_b
