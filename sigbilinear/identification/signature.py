"""`fit_signature`: a signature model whose scaling, memory and depth are chosen from the data."""

from dataclasses import replace

import torch

from sigbilinear import devices
from sigbilinear.arguments import runs
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.estimation.survey import Survey
from sigbilinear.identification.data import preparation
from sigbilinear.identification.data.dataset import Dataset, Segments
from sigbilinear.identification.outcome import precision
from sigbilinear.identification.race.workers import plain_cpu
from sigbilinear.identification.starts import closed_form, truncation
from sigbilinear.identification.starts.designs import Design
from sigbilinear.identification.starts.memo import Memo
from sigbilinear.layers.model import SignatureModel

_LINEAR_ORDER = 8  # the most states of the linear model that lends its poles
_FADING = 5.0  # time constants in the longest run
_LONGEST_PIECE = 2500  # steps; longer runs are cut into pieces for the search, which bounds its memory


def _poles(data: Dataset, pieces: Segments, memo: Memo) -> tuple[complex, ...]:
    """Those of the best linear model, per step and slowest first. Failing that, one that fades within a run."""
    fits = list(closed_form.linear_fits(data, pieces, closed_form.STRIDES, _LINEAR_ORDER, False, memo))
    if not fits:
        return (complex(-min(1.0, _FADING / data.longest)),)
    best, _ = fits[-1]
    return tuple(sorted(best.design.poles, key=abs))


def _best_design(data: Dataset) -> Design:
    """By the search that gives `identify` its signatures, in continuous time."""
    data = replace(data, shared_start=data.longest <= _LONGEST_PIECE)
    pieces, memo = truncation.pieces_of(data), Memo()
    linear = Design(_poles(data, pieces, memo), sampled=False, transients=True)
    best = closed_form.fitted(linear, data, pieces)
    *_, deepened = closed_form.fading_fits(linear, data, pieces, memo)
    if deepened is not None and (best is None or deepened.beats(best)):
        best = deepened
    if best is None:
        raise ValueError(
            f"The data are too few for a signature of {data.u.shape[1]} inputs, or the inputs too many. Record more "
            "rows, or use sigbilinear.identify."
        )
    return best.design


def fit_signature(u: ArrayLike, y: ArrayLike, dt: Steps, *, progress: bool = True) -> SignatureModel:
    """A fitted `SignatureModel` with a fading memory, which takes and gives the recordings' own units.

    The inputs are standardised, and a linear model of the data lends the memory its poles. Deeper and wider
    signatures are tried for as long as they predict held-out rows better. `SignatureModel.fit` then chooses the ridge,
    and sets `domain`, whose `error` is that on held-out runs. The search runs on the CPU, and has nothing random in it.
    The result has u's device and the data's precision, or float64 if that precision would not hold its error.

    Args:
        u: (runs, L, inputs), (L, inputs) or a list of recordings, which all start from one state of the plant. Row k
            is held over step k.
        y: likewise, measured at the end of each step. NaN means not measured.
        dt: a number, step lengths that broadcast to (..., L), or a list with either for each recording.
        progress: show a bar on long work.

    Raises:
        ValueError: the runs start from different states, or no signature predicts the outputs.
    """
    batches = runs.read_batches(u, y, dt)
    with plain_cpu():
        data, _ = preparation.prepare(batches, shared_start=True, screen=False)
        design = _best_design(data)
        inputs, outputs, step = data.u.shape[1], data.y.shape[1], data.scaling.step
        seen = Survey.of_batches(batches, inputs, outputs, torch.device("cpu")).domain()

    # The mean of a constant input has rounding in it, which would pass for a signal.
    statistics = zip(seen.input_mean, seen.input_spread, seen.input_range, strict=True)
    centre = [mean if spread else low for mean, spread, (low, _) in statistics]
    # An orthonormal filter's gain goes with the root of the unit of time, so this unit keeps the features near 1.
    unit = (data.scaling.u_scale * step**0.5).tolist()
    device = runs.device_of(u)
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        model = SignatureModel(inputs, outputs, **design.signature_options(step), input_centre=centre, input_unit=unit)
        model.double().to(devices.for_float64(device))
    model.fit(u, y, dt, progress=progress)
    is_double = torch.float64 in (batches[0].u.dtype, batches[0].y.dtype)
    return precision.delivered(model, batches, torch.float64 if is_double else torch.float32, device)
