"""How systems of each order are laid out on a GPU's warps, and how a kernel is launched for them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

# About how many programs a large GPU runs at once: a hundred multiprocessors, each with the registers for eight or so.
BUSY_PROGRAMS = 1024


@dataclass(frozen=True)
class Tile:
    """What one program holds.

    Attributes:
        size: the states of a system, padded with zeros.
        runs: the systems side by side: one to each of a warp's 32 lanes, or one in all.
        warps: the warps that share the work.
        letters: the matrices A_i whose gradients fit in the registers at once.
    """

    size: int
    runs: int
    warps: int
    letters: int

    def count(self, runs: int) -> int:
        """The tiles that so many runs fill."""
        return -(-runs // self.runs)

    def groups(self, letters: int) -> int:
        return -(-letters // self.letters)

    def padded(self, rows: Tensor) -> Tensor:
        return pad(rows, (0, self.size - rows.shape[-1]))

    def launch(self, kernel: Any, grid: tuple[int, ...], *tensors: Tensor, **numbers: int) -> None:
        """Run a kernel on the tensors' device and its current stream. Those that it writes must be contiguous."""
        constants = {"SIZE": self.size, "RUNS": self.runs, "LETTERS": self.letters}
        # Left to itself, ptxas may spill in order to fit more programs. ROCm has no such option.
        registers = {} if torch.version.hip else {"maxnreg": 255}
        with torch.cuda.device_of(tensors[0]):
            kernel[grid](
                *(tensor.contiguous() for tensor in tensors),
                **{name: int(number) for name, number in numbers.items()},
                **{name: value for name, value in constants.items() if name in kernel.arg_names},
                num_warps=self.warps,
                **registers,
            )


TILES = Tile(4, 32, 1, 16), Tile(8, 32, 1, 16), Tile(16, 1, 1, 4), Tile(32, 1, 1, 2), Tile(64, 1, 2, 1)


def tile_for(order: int) -> Tile:
    """The smallest tile that holds a system of this order."""
    for tile in TILES:
        if tile.size >= order:
            return tile
    raise ValueError(f"The Triton kernels take orders up to {TILES[-1].size}, not {order}; use the torch path.")


def marks(reset: Tensor | None, like: Tensor) -> Tensor:
    """`reset` for a kernel, or in its absence a tensor of the same type, so that one binary serves both.

    Triton 3.7 fails to compile a product in float64 whose factors depend on a load of single bytes, such as bools.
    """
    if reset is None:
        return like.new_empty(1, dtype=torch.int32)
    return reset.to(torch.int32, memory_format=torch.contiguous_format)
