"""Runs, or windows of them, as padded batches."""

from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from sigbilinear.arguments import checks, dataframes, runs
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.training import samplers, spans, targets
from sigbilinear.training.spans import Batches, Span

Data = tuple[ArrayLike, ArrayLike, Steps]
# Released pickles hold these classes under these names.
_Span = Span
_Batches = Batches


class _Read(NamedTuple):
    batches: list[runs.Batch]
    target_dtype: torch.dtype | None  # where each run has one target


class RunsDataModule(LightningDataModule):
    """Batches (u, y, dt) of shapes (B, L, inputs), (B, L, outputs) and (B, L), in the wider dtype of `u` and `y`.

    Short runs are padded with steps of length zero. `y` is NaN wherever it is not to be scored. With one target for
    each run it is (B, 1, outputs), and whole numbers stay so. With several processes, give each all the data: they
    share out every batch.

    Args:
        u: (..., L, inputs), or a list of recordings of any lengths.
        y: (..., L, outputs), or a list. NaN means not measured. Or one target for each run: (...) or (..., outputs).
        dt: a number, step lengths that broadcast to (..., L), or a list with either for each recording.
        validation: the fraction of the runs to hold out, or of the end of each if that is less than one run; or other
            data, as (u, y, dt).
        test: data for `Trainer.test`, as (u, y, dt).
        per_run: whether `y` has one target for each run. This is needed only where they have exactly L outputs.
        window: cut the runs into windows of this many steps, warm-up included. Every step after a run's first
            `warmup` is scored in exactly one.
        warmup: the steps at the start of each window, or run, that are simulated and not scored.
        carry_state: start each window from the state in which the one before it ended. A batch then has a fourth
            item, (B,), which is true for the rows that continue those of the last batch.
        batch_size: runs or windows in a batch, for each process.
        num_workers: worker processes for each `DataLoader`.
        seed: decides the held-out runs and the order of the batches.
    """

    _training: Batches
    _validation: Batches
    # Pickles that lack these have these values.
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None
    _test: Batches | None = None
    _carrying: tuple[int, int] | None = None  # the window and the warm-up

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        dt: Steps,
        *,
        validation: float | Data = 0.1,
        test: Data | None = None,
        per_run: bool | None = None,
        window: int | None = None,
        warmup: int = 0,
        carry_state: bool = False,
        batch_size: int = 32,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size = checks.whole_number("batch_size", batch_size)
        self._workers = checks.whole_number("num_workers", num_workers, least=0)
        self._seed = checks.whole_number("seed", seed, least=0)
        warmup = checks.whole_number("warmup", warmup, least=0)
        if window is not None and checks.whole_number("window", window) <= warmup and not carry_state:
            raise ValueError(f"window includes the warm-up, so it must exceed warmup={warmup}; got {window}.")
        if carry_state:
            if window is None:
                raise ValueError("carry_state=True carries a state from window to window, so it needs window=.")
            self._carrying = window, warmup

        given = _read(u, y, dt, per_run, None)
        has_run_targets = given.target_dtype is not None
        if has_run_targets and window is not None:
            raise ValueError("A run that has one target cannot be cut into windows. Leave out window=.")
        parts = {"training": spans.whole_runs(given.batches, warmup)}
        if not parts["training"]:
            raise ValueError("u holds no run; pass at least one.")
        self.input_names = dataframes.first_names(u)
        self.output_names = None if has_run_targets else dataframes.first_names(y)
        if isinstance(validation, tuple | list):
            parts["validation"] = spans.whole_runs(self._like("validation", validation, given), warmup)
        elif checks.positive_number("validation", validation, or_zero=True) < 1:
            parts["training"], parts["validation"] = spans.split(
                parts["training"], validation, self._seed, has_run_targets
            )
        else:
            raise ValueError(f"validation must be a fraction below 1, or data as (u, y, dt); got {validation}.")
        if test is not None:
            parts["test"] = spans.whole_runs(self._like("test", test, given), warmup)

        kinds = [x.dtype for batch in given.batches for x in (batch.u, batch.y) if x.is_floating_point()]
        dtype = max([torch.float32, *kinds], key=lambda kind: kind.itemsize)
        for name, part in parts.items():
            if window is not None and not carry_state:
                part = [each for span in part for each in spans.windows(span, window, warmup)]
            measured = [span for span in part if span.is_measured()]
            if not measured and (name != "validation" or validation):
                raise ValueError(
                    f"The {name} data has nothing to score: y is NaN there, or the runs end within warmup={warmup} "
                    f"steps (the longest has {runs.longest(given.batches)}). Lower warmup, or change validation."
                )
            setattr(self, f"_{name}", Batches(measured, dtype, target_dtype=given.target_dtype))

    @staticmethod  # LightningCLI takes this in a class's place, but a bound method only once in a process
    def from_files(
        files: list[str] | str,
        inputs: list[str | int] | str | int,
        outputs: list[str | int] | str | int | None = None,
        *,
        time: list[str | int] | str | int | None = None,
        dt: float | None = None,
        reading: dict[str, Any] | None = None,
        labels: list[int] | list[float] | None = None,
        validation: float | list[str] | str = 0.1,
        test: list[str] | str | None = None,
        window: int | None = None,
        warmup: int = 0,
        carry_state: bool = False,
        batch_size: int = 32,
        num_workers: int = 0,
        seed: int = 0,
    ) -> "RunsDataModule":
        """One run from each table. All arguments are plain values, so that a YAML file can hold them.

        The others are those of `read_recording` and of the constructor.

        Args:
            files: paths, or patterns such as "logs/*.csv", whose matches are taken in the order of their names.
            reading: further options of `read_recording`, such as {"decimal": ","}.
            labels: one target for each file, in the place of `outputs`: for `files`, then `validation`, then `test`.
            validation: a fraction, or more files.
            test: more files.
        """
        from sigbilinear.training.files import listed, read_parts  # pandas takes long to import

        if (outputs is None) == (labels is None):
            raise ValueError("Give either outputs=, the columns to predict, or labels=, one target for each file.")
        named = {"training": files, "validation": validation, "test": test}
        paths = {name: listed(own) for name, own in named.items() if not (own is None or isinstance(own, int | float))}
        if labels is not None and len(labels) != (count := sum(map(len, paths.values()))):
            raise ValueError(f"labels must have one entry for each of the {count} files; got {len(labels)}.")
        columns = {"inputs": inputs, "outputs": () if outputs is None else outputs, "time": time, "dt": dt}
        parts, given = read_parts(paths, **columns, **reading or {}), iter(labels or ())
        data: dict[str, Any] = {
            name: (
                [each.u for each in part],
                [each.y if labels is None else next(given) for each in part],
                [each.dt for each in part],
            )
            for name, part in parts.items()
        }
        module = RunsDataModule(
            *data["training"],
            validation=data.get("validation", validation),
            test=data.get("test"),
            window=window,
            warmup=warmup,
            carry_state=carry_state,
            batch_size=batch_size,
            num_workers=num_workers,
            seed=seed,
        )
        module.input_names = parts["training"][0].input_names
        module.output_names = parts["training"][0].output_names or None
        return module

    def _like(self, name: str, data: Any, like: _Read) -> list[runs.Batch]:
        """Further data, with the channels and the kind of targets that the training data has."""
        if len(data) != 3:
            kinds = "a fraction, or data" if name == "validation" else "data"
            raise ValueError(f"{name} must be {kinds} as (u, y, dt); got {len(data)} items.")
        try:
            u = dataframes.each_in_order("u", data[0], self.input_names)
            y = dataframes.each_in_order("y", data[1], self.output_names)
            return _read(u, y, data[2], like.target_dtype is not None, like.batches[0]).batches
        except (TypeError, ValueError) as error:
            raise type(error)(f"In {name}, {error}") from None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_dtype" in state:  # earlier releases pickled the spans and their dtype apart
            dtype = state.pop("_dtype")
            state |= {name: Batches(state[name], dtype) for name in ("_training", "_validation")}
        vars(self).update(state)

    def _loader(self, batches: Batches, seed: int | None) -> DataLoader:
        trainer = self.trainer
        rank, ranks = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        taken = None if trainer is None or seed is None else lambda: trainer.fit_loop.total_batch_idx + 1
        rows = self.batch_size * ranks
        schedule: samplers.Schedule = samplers.Independent(len(batches.spans), rows)
        if self._carrying is not None:  # how runs are cut depends on the number of processes, which is known only now
            chains = spans.chains(batches.spans, *self._carrying, rows)
            schedule = samplers.Chained(list(map(len, chains)), rows, ranks)
            batches = Batches([span for chain in chains for span in chain], batches.dtype, carries=True)
        sampler = samplers.SharesInOrder if seed is None else samplers.Shares
        return DataLoader(
            batches,
            batch_size=None,
            sampler=sampler(schedule, rank, ranks, seed, taken),
            num_workers=self._workers,
            persistent_workers=self._workers > 0,
            generator=torch.Generator().manual_seed(self._seed),  # or every pass would draw from the global one
        )

    def train_dataloader(self) -> DataLoader:
        overfits = getattr(self.trainer, "overfit_batches", 0) > 0
        return self._loader(self._training, None if overfits else self._seed)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._loader(self._validation, None) if self._validation.spans else []

    def test_dataloader(self) -> DataLoader:
        if self._test is None:
            raise ValueError("This RunsDataModule has no data to test on. Build it with test=.")
        return self._loader(self._test, None)


def _read(u: Any, y: Any, dt: Steps, per_run: bool | None, like: runs.Batch | None) -> _Read:
    inputs, outputs = (None, None) if like is None else (like.u.shape[-1], like.y.shape[-1])
    batches = runs.read_batches(u, None, dt, inputs)
    own = targets.of_runs(u, y, batches, per_run)
    if own is None:
        return _Read(runs.read_batches(u, y, dt, inputs, outputs), None)
    if outputs not in (None, own.shape[1]):
        raise ValueError(f"y must have {outputs} outputs for each run; got {own.shape[1]}.")
    return _Read(targets.with_targets(batches, own), own.dtype if own.is_floating_point() else torch.int64)
