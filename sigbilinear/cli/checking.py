"""The inputs on which `sigbilinear reduce` compares a system with its truncations."""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from sigbilinear.cli.tables import Choice, given_options, read_table
from sigbilinear.reduction import arguments
from sigbilinear.reduction.arguments import Model

# A step of a large system is dear, so there are few. Those within a level show how the outputs settle.
_RUNS, _LEVELS, _STEPS_IN_A_LEVEL = 4, 10, 4


@dataclass(frozen=True)
class Excitation:
    """u is (..., L, inputs), and `words` says what it is."""

    u: Tensor
    dt: Tensor | float
    words: str

    @property
    def pair(self) -> tuple[Tensor, Tensor | float]:
        return self.u, self.dt


def random_levels(model: Model, horizon: float, scale: list[float], offset: list[float]) -> Excitation:
    """Noise that is held for a time h and has the deviation γ/√h has the intensity γ, which the Gramians assume."""
    levels, steps, dt = _LEVELS, _STEPS_IN_A_LEVEL, horizon / (_LEVELS * _STEPS_IN_A_LEVEL)
    if sample_time := getattr(model, "sample_time", None):
        samples = max(1, round(horizon / sample_time))
        levels = min(_LEVELS, samples)
        steps, dt = samples // levels, sample_time
    hold = steps * dt
    deviation = [each / math.sqrt(hold) for each in scale]
    noise = torch.randn(_RUNS, levels, model.inputs, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    u = noise.new_tensor(offset) + noise.new_tensor(deviation) * noise
    words = (
        f"{_RUNS} runs of {levels} random levels, each held for {hold:.4g}, "
        f"with mean {_numbers(offset)} and standard deviation {_numbers(deviation)}"
    )
    return Excitation(u.repeat_interleave(steps, dim=1), dt, words)


def recorded(path: Path, model: Model, args: argparse.Namespace) -> Excitation:
    """The table's inputs, as the flags describe it."""
    if not args.inputs:
        raise ValueError(f"Name the {model.inputs} input column(s) of {path} with --inputs, in order.")
    if args.time is None and args.dt is None:
        raise ValueError(f"Give the time steps of {path} with --time COLUMN or --dt X.")
    recording = read_table(path, Choice(args.inputs, [], args.time, args.dt), given_options(args)).recording
    if len(recording.input_names) != model.inputs:
        raise ValueError(f"--inputs must name the system's {model.inputs} input column(s), in order.")
    u = torch.tensor(recording.u)
    dt = torch.as_tensor(recording.dt, dtype=torch.float64).expand(len(u))
    arguments.read_inputs(str(path), (u, dt), model)
    return Excitation(u, dt, f"{', '.join(recording.input_names)} in {path}: {len(u):,} rows over {dt.sum():.6g} s")


def _numbers(values: list[float]) -> str:
    texts = [f"{value:.3g}" for value in values]
    return texts[0] if len(set(texts)) == 1 else f"({', '.join(texts)})"
