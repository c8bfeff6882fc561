"""A `PackedSequence` as a few padded batches, which together take memory in proportion to its rows."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from sigbilinear.arguments import runs


@dataclass(frozen=True)
class Group:
    """Runs of like lengths.

    Attributes:
        runs: their places in the order of packing.
        length: that of the first, which is the longest.
        rows: their rows of the packed data.
        places: where each of those lies in the flattened batch (length, runs).
    """

    runs: slice
    length: int
    rows: Tensor
    places: Tensor

    def padded(self, values: Tensor) -> Tensor:
        """Values for all packed rows (N, ...) → those of these runs (length, runs, ...), with zeros after each."""
        count = self.runs.stop - self.runs.start
        if len(self.rows) < len(values):
            values = values.index_select(0, self.rows.to(values.device))
        blank = values.new_zeros(self.length * count, *values.shape[1:])
        return blank.index_copy(0, self.places.to(values.device), values).unflatten(0, (self.length, count))


class PackedRows:
    """Where the rows of a `PackedSequence` belong. They come step by step, and within a step the longest run first."""

    def __init__(self, packed: PackedSequence) -> None:
        sizes = packed.batch_sizes
        self.length = len(sizes)
        self.batch = int(sizes[0])
        self._packed = packed
        self._step = torch.repeat_interleave(sizes)
        self._first_row = (sizes.cumsum(0) - sizes)[self._step]  # of each row's step
        self._rank = torch.arange(len(self._step), device="cpu") - self._first_row  # its run's place in the packing
        lengths = self._rank.bincount().tolist()
        self.groups = [self._group(each, lengths[each.start]) for each in runs.like_lengths(lengths, [1] * self.batch)]

    def _group(self, ranks: slice, length: int) -> Group:
        rows = ((ranks.start <= self._rank) & (self._rank < ranks.stop)).nonzero()[:, 0]
        places = self._step * (ranks.stop - ranks.start) + self._rank - ranks.start
        return Group(ranks, length, rows, places[rows])

    def _run(self, device: torch.device) -> Tensor:
        """The number that each row's run had before the runs were sorted."""
        order = self._packed.sorted_indices
        return self._rank.to(device) if order is None else order.to(device)[self._rank]

    def of_padded(self, values: Tensor) -> Tensor:
        """One value for each row, from (B, L)."""
        return values[self._run(values.device), self._step]

    def of_packed(self, name: str, values: PackedSequence) -> Tensor:
        """One value for each row, from a sequence in which runs of equal lengths may have been sorted otherwise."""
        sizes = self._packed.batch_sizes
        if values.data.ndim == 1 and torch.equal(values.batch_sizes, sizes):
            rank = self._run(sizes.device)
            if values.unsorted_indices is not None:
                rank = values.unsorted_indices.cpu()[rank]
            if (rank < sizes[self._step]).all():
                return values.data[self._first_row + rank]
        raise ValueError(
            f"A packed {name} must hold one value for each step of the input: pack both with the same lengths. Got "
            f"data of shape {tuple(values.data.shape)} for {len(self._step)} steps."
        )

    def joined(self, batches: list[Tensor]) -> Tensor:
        """The packed data (N, ...), from a padded batch for each group."""
        device = batches[0].device
        pairs = zip(batches, self.groups, strict=True)
        parts = [batch.flatten(0, 1).index_select(0, group.places.to(device)) for batch, group in pairs]
        if len(parts) == 1:
            return parts[0]
        rows = torch.cat([group.rows for group in self.groups])
        return torch.cat(parts).index_select(0, rows.argsort().to(device))
