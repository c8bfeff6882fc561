"""Runs, or windows of them, as padded batches in an order that survives a restart."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, SequentialSampler

from sigbilinear.arguments import checks, runs
from sigbilinear.arguments.checks import ArrayLike, Steps


@dataclass(frozen=True)
class _Span:
    """Steps `start` to `stop` of one run, scored from step `scored` on."""

    run: runs.Batch
    start: int
    scored: int
    stop: int

    def is_measured(self) -> bool:
        steps = slice(self.scored, self.stop)
        return bool((~self.run.y[:, steps].isnan() & (self.run.dt[:, steps] > 0).unsqueeze(-1)).any())


def _whole_runs(batches: list[runs.Batch], warmup: int) -> list[_Span]:
    """Each run up to its last step of positive length."""
    spans = []
    for (run,) in runs.groups(batches, 1):
        moving = run.dt[0].nonzero()
        spans.append(_Span(run, 0, warmup, int(moving[-1]) + 1 if len(moving) else 0))
    return spans


def _split(spans: list[_Span], fraction: float, seed: int) -> tuple[list[_Span], list[_Span]]:
    """Hold out that fraction of the runs or, if that is less than one run, of the end of each."""
    if fraction == 0 or fraction * len(spans) >= 1:
        count = min(round(fraction * len(spans)), len(spans) - 1)
        held = set(np.random.default_rng(seed).permutation(len(spans))[:count].tolist())
        return [span for i, span in enumerate(spans) if i not in held], [spans[i] for i in sorted(held)]
    cuts = [(span, span.stop - math.ceil(fraction * max(0, span.stop - span.scored))) for span in spans]
    return [_Span(s.run, 0, s.scored, cut) for s, cut in cuts], [_Span(s.run, 0, cut, s.stop) for s, cut in cuts]


def _windows(span: _Span, window: int, warmup: int) -> Iterator[_Span]:
    """Windows that score each of the span's steps once. The last is full too, by a longer warm-up."""
    for scored in range(span.scored, span.stop, window - warmup):
        stop = min(scored + window - warmup, span.stop)
        yield _Span(span.run, max(0, stop - window), scored, stop)


class _Batches(Dataset):
    """A list of span numbers → (u, y, dt)."""

    def __init__(self, spans: list[_Span], dtype: torch.dtype) -> None:
        self.spans, self.dtype = spans, dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return _Batches, (self._on_one_run, self.dtype)

    @cached_property
    def _on_one_run(self) -> list[_Span]:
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
        return [_Span(whole, *(starts[id(s.run)] + k for k in (s.start, s.scored, s.stop))) for s in self.spans]

    def __getitem__(self, numbers: list[int]) -> tuple[Tensor, Tensor, Tensor]:
        # A process whose share of a batch is empty must still take the step, so it gets a run with no target.
        spans = [self.spans[number] for number in numbers or [0]]
        parts = [runs.Batch(*(x[:, s.start : s.stop] for x in (s.run.u, s.run.y, s.run.dt))) for s in spans]
        batch = runs.padded(parts, torch.device("cpu"))
        for y, span in zip(batch.y, spans, strict=True):
            y[: span.scored - span.start if numbers else None] = math.nan
        return batch.u.to(self.dtype), batch.y.to(self.dtype), batch.dt.to(self.dtype)


class _Shares(DistributedSampler):
    """One process's share of each global batch. No span is repeated to even out the shares.

    The batches of all epochs form one stream that depends on the seed alone. A pass starts after the `taken()` batches
    that training has had, so it resumes rightly even in mid-epoch. Lightning leaves a `DistributedSampler` in place.
    """

    def __init__(
        self, count: int, batch_size: int, rank: int, ranks: int, seed: int | None, taken: Callable[[], int] | None
    ) -> None:
        super().__init__(range(count), ranks, rank, shuffle=seed is not None, seed=seed or 0)  # type: ignore[arg-type]
        self.count, self.width, self.taken, self.passes = count, batch_size * ranks, taken, 0

    def __len__(self) -> int:
        return math.ceil(self.count / self.width)

    def __iter__(self) -> Iterator[list[int]]:
        first = self.passes * len(self) if self.taken is None else self.taken()
        self.passes += 1
        order = np.arange(self.count)
        for number in range(first, first + len(self)):
            epoch, place = divmod(number, len(self))
            if self.shuffle and (place == 0 or number == first):
                order = np.random.default_rng([self.seed, 1 + epoch]).permutation(self.count)
            yield order[place * self.width : (place + 1) * self.width][self.rank :: self.num_replicas].tolist()


class _SharesInOrder(_Shares, SequentialSampler):  # type: ignore[misc]
    """Shares that are not shuffled. For `overfit_batches`, Lightning replaces any sampler that is not of this kind."""


class RunsDataModule(LightningDataModule):
    """Batches (u, y, dt) of shapes (B, L, inputs), (B, L, outputs) and (B, L), in the wider dtype of `u` and `y`.

    Short runs are padded with steps of length zero. `y` is NaN wherever it is not to be scored. With several processes,
    give each all the data: they share out every batch.

    Args:
        u: (..., L, inputs), or a list of recordings of any lengths.
        y: (..., L, outputs), or a list. NaN means not measured.
        dt: a number, step lengths that broadcast to (..., L), or a list with either for each recording.
        validation: the fraction of the runs to hold out, or of the end of each if that is less than one run; or other
            data, as (u, y, dt).
        window: cut the runs into windows of this many steps, warm-up included. Every step after a run's first
            `warmup` is scored in exactly one.
        warmup: the steps at the start of each window, or run, that are simulated and not scored.
        batch_size: runs or windows in a batch, for each process.
        num_workers: worker processes for each `DataLoader`.
        seed: decides the held-out runs and the order of the batches.
    """

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        dt: Steps,
        *,
        validation: float | tuple[ArrayLike, ArrayLike, Steps] = 0.1,
        window: int | None = None,
        warmup: int = 0,
        batch_size: int = 32,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size = checks.whole_number("batch_size", batch_size)
        self._workers = checks.whole_number("num_workers", num_workers, least=0)
        self._seed = checks.whole_number("seed", seed, least=0)
        warmup = checks.whole_number("warmup", warmup, least=0)
        if window is not None and checks.whole_number("window", window) <= warmup:
            raise ValueError(f"window includes the warm-up, so it must exceed warmup={warmup}; got {window}.")
        batches = runs.read_batches(u, y, dt)
        spans = _whole_runs(batches, warmup)
        if not spans:
            raise ValueError("u holds no run; pass at least one.")
        if isinstance(validation, tuple | list):
            parts = spans, _whole_runs(_validation_batches(validation, batches[0]), warmup)
        elif checks.positive_number("validation", validation, or_zero=True) < 1:
            parts = _split(spans, validation, self._seed)
        else:
            raise ValueError(f"validation must be a fraction below 1, or data as (u, y, dt); got {validation}.")
        if window is not None:
            parts = tuple([w for span in part for w in _windows(span, window, warmup)] for part in parts)  # type: ignore[assignment]
        kinds = [x.dtype for batch in batches for x in (batch.u, batch.y) if x.is_floating_point()]
        dtype = max([torch.float32, *kinds], key=lambda kind: kind.itemsize)
        self._training, self._validation = (_Batches([s for s in part if s.is_measured()], dtype) for part in parts)
        for name, part in ("training", self._training), ("validation", self._validation):
            if not part.spans and (name == "training" or validation):
                raise ValueError(
                    f"The {name} data has nothing to score: y is NaN there, or the runs end within warmup={warmup} "
                    f"steps (the longest has {runs.longest(batches)}). Lower warmup, or change validation."
                )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_dtype" in state:  # earlier releases pickled the spans and their dtype apart
            dtype = state.pop("_dtype")
            state |= {name: _Batches(state[name], dtype) for name in ("_training", "_validation")}
        vars(self).update(state)

    def _loader(self, batches: _Batches, seed: int | None) -> DataLoader:
        trainer = self.trainer
        rank, ranks = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        taken = None if trainer is None or seed is None else lambda: trainer.fit_loop.total_batch_idx + 1
        return DataLoader(
            batches,
            batch_size=None,
            sampler=(_SharesInOrder if seed is None else _Shares)(
                len(batches.spans), self.batch_size, rank, ranks, seed, taken
            ),
            num_workers=self._workers,
            persistent_workers=self._workers > 0,
            generator=torch.Generator().manual_seed(self._seed),  # or every pass would draw from the global one
        )

    def train_dataloader(self) -> DataLoader:
        overfits = getattr(self.trainer, "overfit_batches", 0) > 0
        return self._loader(self._training, None if overfits else self._seed)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._loader(self._validation, None) if self._validation.spans else []


def _validation_batches(data: Any, like: runs.Batch) -> list[runs.Batch]:
    if len(data) != 3:
        raise ValueError(f"validation must be a fraction, or data as (u, y, dt); got {len(data)} items.")
    try:
        return runs.read_batches(data[0], data[1], data[2], like.u.shape[-1], like.y.shape[-1])
    except (TypeError, ValueError) as error:
        raise type(error)(f"In validation, {error}") from None
