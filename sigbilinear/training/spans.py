"""Stretches of runs: which are held out, how they are cut into windows, and the batches that they make."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from sigbilinear.arguments import runs

BLANK = -1  # the number of a span without a step


@dataclass(frozen=True)
class Span:
    """Steps `start` to `stop` of one run, scored from step `scored` on.

    One that `continues` starts from the state in which the span before it ended.
    """

    run: runs.Batch
    start: int
    scored: int
    stop: int
    continues: bool = False

    def is_measured(self) -> bool:
        steps = slice(self.scored, self.stop)
        return bool((~self.run.y[:, steps].isnan() & (self.run.dt[:, steps] > 0).unsqueeze(-1)).any())


def whole_runs(batches: list[runs.Batch], warmup: int) -> list[Span]:
    """Each run up to its last step of positive length."""
    spans = []
    for (run,) in runs.groups(batches, 1):
        moving = run.dt[0].nonzero()
        spans.append(Span(run, 0, warmup, int(moving[-1]) + 1 if len(moving) else 0))
    return spans


def split(spans: list[Span], fraction: float, seed: int, keep_whole: bool) -> tuple[list[Span], list[Span]]:
    """Hold out that fraction of the runs or, if that is less than one run, of the end of each.

    With `keep_whole` it is then one run.
    """
    if fraction == 0 or fraction * len(spans) >= 1 or keep_whole:
        count = min(max(round(fraction * len(spans)), fraction > 0), len(spans) - 1)
        held = set(np.random.default_rng(seed).permutation(len(spans))[:count].tolist())
        return [span for i, span in enumerate(spans) if i not in held], [spans[i] for i in sorted(held)]
    cuts = [(span, span.stop - math.ceil(fraction * max(0, span.stop - span.scored))) for span in spans]
    return [Span(s.run, 0, s.scored, cut) for s, cut in cuts], [Span(s.run, 0, cut, s.stop) for s, cut in cuts]


def windows(span: Span, window: int, warmup: int) -> Iterator[Span]:
    """Windows that score each of the span's steps once. The last is full too, by a longer warm-up."""
    for scored in range(span.scored, span.stop, window - warmup):
        stop = min(scored + window - warmup, span.stop)
        yield Span(span.run, max(0, stop - window), scored, stop)


def chains(spans: list[Span], window: int, warmup: int, rows: int) -> list[list[Span]]:
    """Each span as windows that continue each other.

    A warm-up says that the model forgets its start within so many steps. Then few long spans are first cut into
    parts, each with its own warm-up, so that they fill the `rows` of a batch.
    """
    if warmup and len(spans) < rows:
        share = max(math.ceil(sum(span.stop - span.scored for span in spans) / rows), window, warmup)
        spans = [part for span in spans for part in windows(span, share + warmup, warmup) if part.is_measured()]
    return [
        [
            Span(span.run, start, max(start, span.scored), min(start + window, span.stop), start > span.start)
            for start in range(span.start, span.stop, window)
        ]
        for span in spans
    ]


class Batches(Dataset):
    """A list of span numbers → (u, y, dt), and with `carries` also whether each row continues the last batch's.

    With a `target_dtype`, y is each run's one target, (B, 1, outputs).
    """

    carries = False
    target_dtype: torch.dtype | None = None

    def __init__(
        self, spans: list[Span], dtype: torch.dtype, carries: bool = False, target_dtype: torch.dtype | None = None
    ) -> None:
        self.spans, self.dtype = spans, dtype
        self.carries, self.target_dtype = carries, target_dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return Batches, (self._on_one_run, self.dtype, self.carries, self.target_dtype)

    @cached_property
    def _on_one_run(self) -> list[Span]:
        """The spans with their runs end to end: every tensor that is sent to a process takes a file descriptor."""
        distinct = {id(span.run): span.run for span in self.spans}
        if len(distinct) <= 1:
            return self.spans
        parts = list(distinct.values())
        whole = runs.Batch(
            *(
                torch.cat([getattr(run, name).to("cpu", self.dtype) for run in parts], dim=1)
                for name in ("u", "y", "dt")
            )
        )
        starts = dict(zip(distinct, itertools.accumulate((run.dt.shape[1] for run in parts), initial=0), strict=False))
        moved = []
        for span in self.spans:
            first = starts[id(span.run)]
            moved.append(Span(whole, first + span.start, first + span.scored, first + span.stop, span.continues))
        return moved

    def __getitem__(self, numbers: list[int]) -> tuple[Tensor, ...]:
        # A process whose share of a batch is empty must still take the step, so it gets a row with no target.
        numbers = numbers or [BLANK]
        spare = replace(self.spans[0], scored=self.spans[0].stop, continues=False)
        spans = [spare if number == BLANK else self.spans[number] for number in numbers]
        parts = [runs.Batch(*(x[:, s.start : s.stop] for x in (s.run.u, s.run.y, s.run.dt))) for s in spans]
        batch = runs.padded(parts, torch.device("cpu"))
        u, y, dt = batch.u.to(self.dtype), batch.y.to(self.dtype), batch.dt.to(self.dtype)
        for row, span in zip(y, spans, strict=True):
            row[: span.scored - span.start] = math.nan
        if self.carries:
            return u, y, dt, torch.tensor([span.continues for span in spans])
        if self.target_dtype is None:
            return u, y, dt
        targets = torch.stack([row[span.stop - span.start - 1] for row, span in zip(y, spans, strict=True)]).unsqueeze(
            1
        )
        if self.target_dtype.is_floating_point:
            return u, targets, dt
        # A whole number cannot be NaN, so a row without a target loses its steps.
        return u, targets.nan_to_num().to(self.target_dtype), dt * ~targets[:, :, 0].isnan()
