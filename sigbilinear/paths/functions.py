"""The signature and the log-signature of a batch of paths."""

from typing import Any

import torch
from torch import Tensor

from sigbilinear.arguments import checks
from sigbilinear.arguments.precision import Precision
from sigbilinear.kernels import logarithm, routes
from sigbilinear.paths import algebra, checking


def _cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    """`to` takes a microsecond even where it has nothing to do."""
    return values if values.dtype is dtype else values.to(dtype)


def _checked(path: Any, depth: int, stream: bool, basepoint: Any, backend: str) -> tuple[Tensor, int, Precision]:
    """The whole path in the working precision, and the depth."""
    points, depth = checking.path(path), checks.whole_number("depth", depth)
    checks.one_of("backend", backend, checking.BACKENDS)
    precision = Precision.of(points)
    points = checking.with_basepoint(_cast(points, precision.working), basepoint)
    batch, length, channels = points.shape
    checking.require_room(int(channels), depth, batch * (length - 1) if stream else batch, points)
    return points, depth, precision


def signature(
    path: Tensor,
    depth: int,
    stream: bool = False,
    basepoint: bool | Tensor = False,
    inverse: bool = False,
    initial: Tensor | None = None,
    scalar_term: bool = False,
    *,
    backend: str = "auto",
) -> Tensor:
    """The iterated integrals of the line through the points, (batch, words), in the order of `all_words`.

    Args:
        path: (batch, length, channels). No time channel is added.
        depth: the longest word.
        stream: give the signature up to every point but the first, (batch, length − 1, words).
        basepoint: a point (batch, channels) to put before the first, or True for the origin.
        inverse: give the signature of the path run backwards, which is the inverse of its own.
        initial: (batch, words), the result for an earlier path, whose last point is then the `basepoint`.
        scalar_term: keep the constant 1 as the first channel.
        backend: "auto" (Numba on the CPU, torch elsewhere) or "torch", which has second derivatives.
    """
    points, depth, precision = _checked(path, depth, stream, basepoint, backend)
    channels = int(points.shape[2])
    if initial is not None:
        shape = points.shape[0], logarithm.word_count(channels, depth) + bool(scalar_term)
        initial = checking.beside("initial", initial, shape, f"(batch, words) with scalar_term={scalar_term}", points)
        initial = initial[:, 1:] if scalar_term else initial
        if basepoint is False and not torch.compiler.is_compiling():
            checks.warn(
                "initial is given without a basepoint, so the step from the earlier path to this one is left out. "
                "Pass the earlier path's last point as basepoint."
            )
    if inverse:  # it is the signature of the negated path, with each word spelt backwards
        points = -points
        initial = None if initial is None else algebra.reversed_words(initial, channels, depth)
    with precision.scope():
        result = routes.path_signature(backend)(points, initial, depth, bool(stream), False)
    if inverse:
        result = algebra.reversed_words(result, channels, depth)
    return _cast(algebra.with_constant(result, scalar_term), precision.result)


def _logarithm(signatures: Tensor, channels: int, depth: int, mode: str, lyndon_top: bool, backend: str) -> Tensor:
    operator = routes.signature_logarithm(backend)
    if signatures.ndim == 2:
        return operator(signatures, channels, depth, mode, lyndon_top)
    return operator(signatures.flatten(0, 1), channels, depth, mode, lyndon_top).unflatten(0, signatures.shape[:2])


def logsignature(
    path: Tensor,
    depth: int,
    stream: bool = False,
    basepoint: bool | Tensor = False,
    inverse: bool = False,
    mode: str = "words",
    *,
    backend: str = "auto",
) -> Tensor:
    """The logarithm of `signature`, which holds the same information in fewer channels.

    Args:
        mode: "words" gives its coefficients of the `lyndon_words`, "brackets" those of the `lyndon_brackets`, and
            "expand" those of `all_words`.
    """
    points, depth, precision = _checked(path, depth, stream, basepoint, backend)
    # A word of the top level enters the logarithm at that word alone, so the others need not be computed.
    # An exported program keeps them, since choosing needs a table that `standalone` could not add to it.
    lyndon_top = checks.one_of("mode", mode, logarithm.MODES) != "expand" and not torch.compiler.is_exporting()
    with precision.scope():
        signatures = routes.path_signature(backend)(points, None, depth, bool(stream), lyndon_top)
        result = _logarithm(signatures, int(points.shape[2]), depth, mode, lyndon_top, backend)
    return _cast(-result if inverse else result, precision.result)


def signature_to_logsignature(
    signature: Tensor,
    channels: int,
    depth: int,
    stream: bool = False,
    mode: str = "words",
    scalar_term: bool = False,
    *,
    backend: str = "auto",
) -> Tensor:
    """The log-signature from a signature that was computed with these arguments, for a path of so many channels."""
    channels, depth = checks.whole_number("channels", channels), checks.whole_number("depth", depth)
    checks.one_of("mode", mode, logarithm.MODES)
    checks.one_of("backend", backend, checking.BACKENDS)
    given = checking.signatures("signature", signature, channels, depth, scalar_term, stream)
    precision = Precision.of(given)
    with precision.scope():
        result = _logarithm(_cast(given, precision.working), channels, depth, mode, False, backend)
    return _cast(result, precision.result)
