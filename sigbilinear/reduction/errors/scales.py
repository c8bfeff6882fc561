"""The least error bound that the error system's traces give, over the input scale.

Let the inputs have at most unit energy, and let f(λ) be the trace at the scale γ² = 1 / λ. Split the error into its
parts e_k of degree k in the input. Then f(λ) = Σ c_k λ^−k, where c_k is the squared norm of the Volterra kernel of e_k,
and Cauchy–Schwarz gives ‖e_k‖² ≤ a_k c_k with a_k = 1 / k!, or C(N, k) / N^k for N samples. For any weights w_j ≥ 0 it
also gives

    ‖e‖² ≤ (Σ_k √(a_k c_k))² ≤ Σ_j w_j f(λ_j) · Σ_k a_k / m_k,    m_k = Σ_j w_j λ_j^−k.

With one λ this is exp(λ) f(λ), the lemma of Redmann and Werner (arXiv:2511.04303). Several fit the c_k more closely.
All choices are valid, so the searches here need not be exact.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

_GRID = 4  # values of λ to the octave
_LOWEST, _HIGHEST = -8 * _GRID, 10 * _GRID  # beyond these exp(λ) is 1 to within 0.4%, or overflows
_SWEEPS = 100  # of the weights
_LOG_ROUNDING = 1e-9  # more than the sums of logarithms lose


def _downhill(convex: Callable[[int], float], place: int) -> int:
    """The place of the least value, by ever shorter strides. Overflow lies towards low places."""
    while convex(place) == math.inf and place < _HIGHEST:
        place = min(place + _GRID, _HIGHEST)
    stride = _GRID
    while stride:
        for move in stride, -stride:
            while _LOWEST <= place + move <= _HIGHEST and convex(place + move) < convex(place):
                place += move
        stride //= 2
    return place


def _log_mixed(traces: dict[float, float], samples: int | None) -> float:
    """The logarithm of the formula above, given f by λ, at the best weights found."""
    log_sum = np.logaddexp.reduce
    # Terms beyond this degree are below (e λ / k)^k < 1e-30.
    last = 8 * math.ceil(max(traces)) + 64
    k = np.arange(min(last, samples or last) + 1)
    ratios = (1 - k[:-1] / (samples or math.inf)) / k[1:]
    log_a = np.append(0, np.log(ratios).cumsum())
    # Each λ is divided by its trace, so that the first sum is that of the weights.
    log_powers = -np.outer(np.log(list(traces)), k) - np.log(list(traces.values()))[:, None]
    log_w = np.zeros(len(traces))
    for _ in range(_SWEEPS):
        log_m = log_sum(log_w[:, None] + log_powers)
        bound = log_sum(log_w) + log_sum(log_a - log_m)
        log_w += log_sum(log_powers + log_a - 2 * log_m, axis=1) / 2  # at the best weights these slopes are equal
        log_w -= log_w.max()
    return float(bound)


def least_bound(trace: Callable[[float], float], guess: float, samples: int | None) -> float:
    """The bound on ‖e‖, given f, which is positive or infinite, and a guess at the best λ."""
    traces: dict[float, float] = {}

    @cache
    def log_single(place: int) -> float:
        exponent = 2 ** (place / _GRID)
        value = trace(exponent)
        if value < math.inf:
            traces[exponent] = value
        return math.log(value) + (exponent if samples is None else samples * math.log1p(exponent / samples))

    # A larger λ is cheaper to try, so the search starts from 1 at least.
    start = _GRID * round(math.log2(max(guess, 1.0))) if guess < 2 ** (_HIGHEST / _GRID) else _HIGHEST
    best = _downhill(log_single, start)
    if not traces:
        return math.inf
    for place in best - 2 * _GRID, best + 2 * _GRID:
        log_single(place)
    least = (min(log_single(best), _log_mixed(traces, samples)) + _LOG_ROUNDING) / 2
    return math.exp(least) if least < math.log(np.finfo(float).max) else math.inf
