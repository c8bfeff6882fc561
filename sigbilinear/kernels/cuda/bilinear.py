"""The launches that give the states and gradients of dense bilinear systems. Nothing is read back from the device."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sigbilinear.kernels import chunks
from sigbilinear.kernels.cuda.device import gradients, sweeps
from sigbilinear.kernels.cuda.device.exponential import MOST_TERMS
from sigbilinear.kernels.cuda.layouts import BUSY_PROGRAMS, Tile, marks, tile_for

# Each program of a launch has memory of its own, which this bounds for a huge batch.
_MOST_PROGRAMS = 8 * BUSY_PROGRAMS


def table(transposes: Tensor, drive: Tensor | None, tile: Tile) -> Tensor:
    """(..., size + 1, size): each matrix above its vector, padded with zeros."""
    order = transposes.shape[-1]
    result = transposes.new_zeros(*transposes.shape[:-2], tile.size + 1, tile.size)
    result[..., :order, :order] = transposes
    if drive is not None:
        result[..., -1, :order] = drive
    return result


@dataclass(frozen=True)
class Runs:
    """Runs of x' = Σ w_i (A_i x + b_i), y = readout · x, for several systems side by side.

    Attributes:
        w: (systems, runs, length, letters), the increments.
        state: (systems, runs, order).
        A: (systems, letters, order, order).
        drive: (systems, letters, order), the b_i, or None for zeros.
        readout: (outputs, order), or None for the states themselves.
        reset: (runs, length), true where the state is zeroed before a step.
        chunk: the steps in a chunk of time. By default this follows from the sizes.
    """

    w: Tensor
    state: Tensor
    A: Tensor
    drive: Tensor | None = None
    readout: Tensor | None = None
    reset: Tensor | None = None
    euler: bool = False
    chunk: int | None = None

    def outputs(self) -> tuple[Tensor, Tensor]:
        """The outputs (systems, runs, length, outputs) and the last states."""
        y = self.w.new_empty(*self.w.shape[:3], self._outputs)
        return y, self._sweep(table(self.A.mT, self.drive, self._tile), self.state, y, grad_y=y)

    def gradients(self, grad_y: Tensor, grad_last: Tensor) -> tuple[Tensor, ...]:
        """The gradients in w, the state, the readout, A and the drive. Without a readout, that one has shape (0,)."""
        systems, runs, length, _ = self.w.shape
        tables = torch.cat([table(self.A.mT, self.drive, self._tile), table(self.A, None, self._tile)])
        both = self.w.new_empty(2 * systems, runs, length, self._order)
        grad_y = grad_y.contiguous()
        grad_state = self._sweep(tables, torch.cat([self.state, grad_last]), both, grad_y)[systems:]
        if self.reset is not None:
            grad_state = grad_state.masked_fill(self.reset[:, :1], 0)
        states, adjoints = both.chunk(2)
        grad_w, grad_A, grad_drive = self._step_gradients(tables, states, adjoints)
        grad_readout = self.w.new_zeros(0) if self.readout is None else self._readout_gradient(grad_y, states)
        return grad_w, grad_state, grad_readout, grad_A, grad_drive

    @property
    def _order(self) -> int:
        return self.state.shape[-1]

    @property
    def _outputs(self) -> int:
        return self._order if self.readout is None else len(self.readout)

    @cached_property
    def _tile(self) -> Tile:
        return tile_for(self._order)

    @cached_property
    def _marks(self) -> Tensor:
        return marks(self.reset, self.w)

    @cached_property
    def _options(self) -> dict[str, int]:
        """The arguments that all kernels of steps take."""
        _, runs, length, letters = self.w.shape
        sizes = {"runs": runs, "length": length, "letters": letters, "order": self._order}
        return sizes | {"resetting": self.reset is not None, "affine": self.drive is not None, "euler": self.euler}

    def _chunk_length(self, programs: int) -> int:
        """Multiplying out does the work of order + 1 runs for each, which is free only while the device has room."""
        length = self.w.shape[2]
        return self.chunk or (chunks.chunk_length(length) if programs * (self._order + 1) <= BUSY_PROGRAMS else length)

    def _room(self, programs: int, vectors: int) -> Tensor:
        return self.w.new_empty(programs, vectors, self._tile.size, self._tile.runs)

    def _sweep(self, tables: Tensor, first: Tensor, results: Tensor, grad_y: Tensor) -> Tensor:
        """Fill in the results from the states `first` (courses, runs, order), and give the last states."""
        tile, (courses, runs, order), length = self._tile, first.shape, self.w.shape[2]
        tiles = tile.count(runs)
        readout = tables if self.readout is None else tile.padded(self.readout)
        problem = self.w, self._marks, tables, readout, grad_y
        options = self._options | {"systems": len(self.w), "outputs": self._outputs, "identity": self.readout is None}

        def fill_in(wanted: Tensor, starts: Tensor, steps: int) -> Tensor:
            count, ends = starts.shape[2], starts.new_empty(starts.shape)
            at_once = min(tiles, max(1, _MOST_PROGRAMS // (count * courses)))
            room = self._room(at_once * count * courses, 2 * tile.size)
            for done in range(0, tiles, at_once):
                grid = min(at_once, tiles - done), count, courses
                arrays = *problem, room, wanted, starts, ends, results
                tile.launch(
                    sweeps.sweep_kernel, grid, *arrays, first_run=done * tile.runs, chunk_length=steps, **options
                )
            return ends

        every_run = first.new_ones(courses, runs, dtype=torch.bool)
        steps = self._chunk_length(tiles * courses)
        if steps >= length:
            return fill_in(every_run, first.unsqueeze(2), length).squeeze(2)

        count = -(-length // steps)
        programs = tiles * count * courses
        maps = self._room(programs, tile.size + 1)
        arrays = *problem, self._room(programs, 2 * tile.size), maps
        tile.launch(sweeps.product_kernel, (tiles, count, courses), *arrays, chunk_length=steps, **options)
        starts = first.unsqueeze(2).repeat(1, 1, count, 1)
        tile.launch(sweeps.scan_kernel, (tiles, 1, courses), maps, starts, runs=runs, chunks=count, order=order)
        ends = fill_in(every_run, starts, steps)

        # The host does not know if any run went wrong, so it always launches the repair. Idle programs end at once.
        wrong = chunks.went_wrong(starts, ends, steps)
        repaired = fill_in(wrong, first.unsqueeze(2), length).squeeze(2)
        return torch.where(wrong.unsqueeze(-1), repaired, ends[:, :, -1])

    def _step_gradients(self, tables: Tensor, states: Tensor, adjoints: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        tile, order, (systems, runs, length, letters) = self._tile, self._order, self.w.shape
        groups = tile.groups(letters)
        parts = min(tile.count(runs * length), -(-BUSY_PROGRAMS // systems))
        room = self._room(parts * groups * systems, 3 * tile.size + MOST_TERMS.value)
        grad_w = self.w.new_empty(self.w.shape)
        by_transposes = self.w.new_empty(systems, parts, groups * tile.letters, tile.size, tile.size)
        by_drives = self.w.new_empty(by_transposes.shape[:-1])
        given = self.w, self._marks, tables, room, self.state, states, adjoints
        written = grad_w, by_transposes, by_drives
        tile.launch(gradients.gradient_kernel, (parts, groups, systems), *given, *written, **self._options)
        return grad_w, by_transposes.sum(1)[:, :letters, :order, :order].mT, by_drives.sum(1)[:, :letters, :order]

    def _readout_gradient(self, grad_y: Tensor, states: Tensor) -> Tensor:
        tile, items, outputs = self._tile, self.w.shape[:3].numel(), self._outputs
        grid = min(tile.count(items), BUSY_PROGRAMS), tile.groups(outputs)
        sums = states.new_empty(grid[0], grid[1] * tile.letters, tile.size)
        sizes = {"items": items, "order": self._order, "outputs": outputs}
        tile.launch(gradients.readout_gradient_kernel, grid, grad_y, states, sums, **sizes)
        return sums.sum(0)[:outputs, : self._order]
