"""Whether a fitted readout is of any use."""

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import runs
from sigbilinear.estimation.readout import Problem, Validation

_FEWEST_ROWS, _FEWEST_RUNS = 200, 8  # fewer do not settle either question
_MOST_RUNS = 1000  # whose first rows are looked at
_NO_BETTER = 0.98  # times the error of a constant
_UNLIKE_STARTS = 0.3  # times an output's spread
_PERSISTS = 0.9  # the correlation of the first two rows, which a start gives and a sensor's noise does not
_MOST_POWERS = 3
_KEEP = "To keep this fit regardless, give ridge a number."


def _unexplained(residuals: Tensor, u: Tensor) -> Tensor:
    """What powers of the first inputs (runs, m) leave of residuals (runs, ·), scaled to keep the variance of noise.

    From one start, the first output is a function of the first input alone, though the readout may miss that function.
    """
    count, inputs = u.shape
    standard = ((u - u.mean(dim=0)) / u.std(dim=0)).nan_to_num(0, 0, 0)
    powers = min(_MOST_POWERS, (count - _FEWEST_RUNS) // (2 * inputs))
    design = torch.cat([u.new_ones(count, 1), *(standard**power for power in range(1, powers + 1))], dim=1)
    centred = (residuals - residuals.nanmean(dim=0)).nan_to_num(0, 0, 0)
    left = centred - design @ (torch.linalg.pinv(design) @ centred)
    return left * (count / (count - design.shape[1])) ** 0.5


def _scatter_of_the_starts(problem: Problem, C: Tensor) -> Tensor:
    """For each output, the standard deviation over the runs of what is due to their starts. Zero if none shows."""
    first = [batch for batch in next(runs.groups(problem.batches, _MOST_RUNS), []) if batch.dt.shape[1] >= 2]
    if sum(len(batch.u) for batch in first) < _FEWEST_RUNS:
        return torch.zeros_like(problem.means)
    block = runs.padded(first, problem.ranks.device, 0, 2)
    residuals = block.y - problem.features(block.u, block.dt, None)[0] @ C.T
    is_measured = (~residuals.isnan()).all(dim=1).sum(dim=0) >= _FEWEST_RUNS
    left = _unexplained(devices.on_cpu(residuals.flatten(1)), devices.on_cpu(block.u[:, 0])).to(C.device)
    one, two = left.unflatten(1, (2, -1)).unbind(dim=1)
    persists = (one * two).sum(dim=0) > _PERSISTS * one.norm(dim=0) * two.norm(dim=0)
    return one.square().mean(dim=0).sqrt().where(persists & is_measured, 0.0)


def require_useful(problem: Problem, C: Tensor, validation: Validation, spreads: Tensor) -> None:
    """Raise if the runs start from different states, or if the readout predicts no output better than a constant."""
    scatter = problem.ranks.gathered(_scatter_of_the_starts(problem, C)).amax(dim=0)
    unlike = (scatter > _UNLIKE_STARTS * spreads) & (spreads > 0)
    if unlike.any():
        output = int(unlike.nonzero()[0])
        raise ValueError(
            f"The runs start from different states: in their first row, output {output} scatters by "
            f"{scatter[output]:.3g} in a way that the inputs do not explain. A signature starts every run alike. Use "
            f"sigbilinear.identify, which infers each run's start. {_KEEP}"
        )
    moves = spreads > 0
    is_useless = (validation.error > _NO_BETTER * validation.constant_error) & (validation.rows >= _FEWEST_ROWS)
    if moves.any() and is_useless[moves].all():
        error = (validation.error / spreads)[moves].mean()
        raise ValueError(
            f"The readout predicts nothing: on held-out data its error is {error:.0%} of the outputs' spread, no "
            "better than a constant's. Check that the rows of u and y belong together. sigbilinear.fit_signature "
            "chooses a memory that suits the plant, and sigbilinear.identify also takes runs from different starts. "
            + _KEEP
        )
