"""Whether a fitted readout is of any use."""

import torch
from torch import Tensor

from sigbilinear.arguments import runs
from sigbilinear.estimation.readout import Problem, Validation

_FEWEST_ROWS, _FEWEST_RUNS = 200, 8  # fewer do not settle either question
_MOST_RUNS = 1000  # whose first rows are looked at
_NO_BETTER = 0.98  # times the error of a constant
_UNLIKE_STARTS = 0.3  # times an output's spread
_STANDS_OUT = 2.0  # times the error on all rows, which noise and an ordinary misfit give the first row too
_KEEP = "To keep this fit regardless, give ridge a number."


def _scatter_at_the_start(problem: Problem, C: Tensor) -> Tensor:
    """For each output, the standard deviation over the runs of the first row's residual. Zero if there are few."""
    first = [batch for batch in next(runs.groups(problem.batches, _MOST_RUNS), []) if batch.dt.numel()]
    if not first:
        return torch.zeros_like(problem.means)
    block = runs.padded(first, problem.ranks.device, 0, 1)
    residuals = (block.y - problem.features(block.u, block.dt, None)[0] @ C.T)[:, 0]
    scatter = (residuals - residuals.nanmean(dim=0)).square().nanmean(dim=0).sqrt()
    return scatter.where((~residuals.isnan()).sum(dim=0) >= _FEWEST_RUNS, 0.0)


def require_useful(problem: Problem, C: Tensor, validation: Validation, spreads: Tensor) -> None:
    """Raise if the runs start from different states, or if the readout predicts no output better than a constant."""
    scatter = problem.ranks.gathered(_scatter_at_the_start(problem, C)).amax(dim=0)
    unlike = (scatter > _UNLIKE_STARTS * spreads) & (scatter > _STANDS_OUT * validation.error) & (spreads > 0)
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
