"""How far a model strays from others that fit as well, when the recorded input is made quieter and louder.

At the noise floor the data cannot rank models. Yet one of them may have a false equilibrium that only a quiet input
shows. Such faults differ from model to model, so their median does not have them.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.data.splitting import everywhere
from sigbilinear.identification.judging.boundedness import ENLARGED
from sigbilinear.identification.judging.validation import EXACT, Validation

FEWEST = 3  # models, for a median to outvote one

# Factors on the input, at even distances along a run. It begins as recorded, since its state is taken from there.
_GAINS = 1.0, 1.0, 0.1, 0.1, ENLARGED, ENLARGED


def _with_varied_input(data: Dataset) -> Validation:
    validation = Validation(everywhere(data))
    runs = validation.runs
    shares = torch.arange(runs.dt.shape[1]) / runs.dt.count_nonzero(dim=1).unsqueeze(1)
    gains = torch.from_numpy(np.interp(shares, np.linspace(0, 1, len(_GAINS)), _GAINS))
    validation.runs = replace(runs, u=runs.u * gains.unsqueeze(-1))
    return validation


class Agreement:
    """The median of these `models` on the varied input, as a stand-in for the plant."""

    def __init__(self, models: list[Candidate], data: Dataset) -> None:
        self._varied = _with_varied_input(data)
        self._outputs = cache(self._run)
        self._median = torch.from_numpy(np.nanmedian(torch.stack(list(map(self._outputs, models))), axis=0))

    def _run(self, model: Candidate) -> Tensor:
        return self._varied.outputs(model)[self._varied.runs.dt > 0]

    def misfit(self, model: Candidate, error: float) -> float:
        """The logarithm of its error to expect on the varied input, if it has this `error` on the recordings."""
        distance = float((self._outputs(model) - self._median).square().mean().sqrt().nan_to_num(math.inf, math.inf))
        return math.log(max(EXACT, math.hypot(error, distance)))
