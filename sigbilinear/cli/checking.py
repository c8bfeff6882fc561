"""The inputs on which `sigbilinear reduce` compares a system with its truncations."""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from sigbilinear.cli.tables import Choice, given_options, read_table
from sigbilinear.reduction import arguments, excitation
from sigbilinear.reduction.arguments import Model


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
    batch, hold = excitation.noise_levels(horizon, scale, offset, getattr(model, "sample_time", None))
    deviation = [each / math.sqrt(hold) for each in scale]
    words = (
        f"{len(batch.u)} runs of {round(float(batch.dt[0].sum()) / hold)} random levels, each held for {hold:.4g}, "
        f"with mean {_numbers(offset)} and standard deviation {_numbers(deviation)}"
    )
    return Excitation(batch.u, batch.dt, words)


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
