"""A path that gives the signature of any interval of itself.

The inverse of the signature up to the start, times that up to the end, would be one product. But on a long path both
factors are huge, and a short interval is lost in their rounding. So the path is cut into pieces, and the signatures of
1, 2, 4, … whole pieces are kept. An interval is a few of those and two short ends, and nothing cancels.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from sigbilinear.arguments import checks
from sigbilinear.paths import algebra, checking, functions, words

_PIECE = 1024  # steps that take about as long as the few products which stand for them


class Path:
    """A batch of paths, for many calls of `signature` or `logsignature` on intervals. It can grow at its end.

    With `remember_path`, it keeps what it was given as the list `path`. The other arguments are those of `signature`.
    """

    def __init__(
        self,
        path: Tensor,
        depth: int,
        basepoint: bool | Tensor = False,
        remember_path: bool = True,
        scalar_term: bool = False,
    ) -> None:
        given = checking.path(path)
        points = checking.with_basepoint(given, basepoint)
        self._depth = checks.whole_number("depth", depth)
        checking.require_room(points.shape[2], self._depth, len(points) * (1 + 2 * points.shape[1] // _PIECE), points)
        self._scalar_term = bool(scalar_term)
        self._given: list[Tensor] | None = None
        if remember_path:
            self._given = [given] if basepoint is False else [points[:, :1], given]
        # Each piece starts with the last point of the one before. All but the last piece are whole.
        self._pieces = [points[:, :0]]
        # Entry [k][i] is the signature of the 2^k whole pieces from number i · 2^k on.
        self._spans: list[list[Tensor]] = []
        self._append(points)

    def _append(self, points: Tensor) -> None:
        rest = torch.cat([self._pieces.pop(), points], dim=1)
        count = (rest.shape[1] - 1) // _PIECE
        self._pieces += [rest[:, i * _PIECE : (i + 1) * _PIECE + 1] for i in range(count + 1)]
        if count == 0:
            return
        whole = torch.cat(self._pieces[-count - 1 : -1])
        new = functions.signature(whole, self._depth).unflatten(0, (count, len(rest)))
        for level in range((len(self._pieces) - 1).bit_length()):
            if level == len(self._spans):
                self._spans.append([])
            unpaired = len(self._spans[level]) // 2 * 2
            self._spans[level] += new.unbind()
            pairs = self._spans[level][unpaired : len(self._spans[level]) // 2 * 2]
            if not pairs:
                break
            new = algebra.product(torch.stack(pairs[::2]), torch.stack(pairs[1::2]), self.channels(), self._depth)

    def update(self, path: Tensor) -> None:
        """Add these points, (batch, length, channels), at the end."""
        given = checking.path(path)
        shape = self.size(0), given.shape[1], self.channels()
        self._append(checking.beside("path", given, shape, "(batch, length, channels)", self._pieces[0]))
        if self._given is not None:
            self._given.append(given)

    def _direct(self, first: int, last: int) -> Tensor:
        """The signature from point `first` to point `last`, from the points themselves."""
        parts = [self._pieces[first // _PIECE][:, first % _PIECE :][:, :1]]
        for i in range(first // _PIECE, (last - 1) // _PIECE + 1):
            parts.append(self._pieces[i][:, max(first - i * _PIECE, 0) + 1 : last - i * _PIECE + 1])
        return functions.signature(torch.cat(parts, dim=1), self._depth)

    def _of_interval(self, start: int | None, end: int | None) -> Tensor:
        first, stop, _ = slice(start, end).indices(self.size(1))
        if stop - first < 2:
            raise ValueError(
                f"An interval needs at least two points, and [{start}:{end}] of a path of {self.size(1)} has "
                f"{max(0, stop - first)}. As in a slice, the point `end` is left out."
            )
        last = stop - 1
        piece, beyond = -(-first // _PIECE), last // _PIECE
        if beyond - piece < 2:
            return self._direct(first, last)
        factors = [self._direct(first, piece * _PIECE)] if first % _PIECE else []
        while piece < beyond:
            level = max(k for k in range(len(self._spans)) if piece % 2**k == 0 and piece + 2**k <= beyond)
            factors.append(self._spans[level][piece >> level])
            piece += 2**level
        if last % _PIECE:
            factors.append(self._direct(beyond * _PIECE, last))
        return algebra.product_of_all(factors, self.channels(), self._depth)

    def signature(self, start: int | None = None, end: int | None = None) -> Tensor:
        """That of the points `[start:end]`, where a basepoint is point 0."""
        return algebra.with_constant(self._of_interval(start, end), self._scalar_term)

    def logsignature(self, start: int | None = None, end: int | None = None, mode: str = "words") -> Tensor:
        return functions.signature_to_logsignature(
            self._of_interval(start, end), self.channels(), self._depth, mode=mode
        )

    @property
    def remember_path(self) -> bool:
        return self._given is not None

    @property
    def path(self) -> list[Tensor]:
        """The basepoint if there is one, the first path, and each update."""
        if self._given is None:
            raise RuntimeError("This Path was built with remember_path=False, so it has not kept what it was given.")
        return self._given

    @property
    def depth(self) -> int:
        return self._depth

    @property
    def shape(self) -> torch.Size:
        """(batch, length, channels), with the basepoint and all updates."""
        batch, points, channels = self._pieces[-1].shape
        return torch.Size([batch, (len(self._pieces) - 1) * _PIECE + points, channels])

    @property
    def signature_shape(self) -> torch.Size:
        """That of the path's stream of signatures."""
        return torch.Size([self.size(0), self.size(1) - 1, self.signature_channels()])

    @property
    def logsignature_shape(self) -> torch.Size:
        return torch.Size([self.size(0), self.size(1) - 1, self.logsignature_channels()])

    def size(self, index: int | None = None) -> Any:
        return self.shape if index is None else self.shape[index]

    def signature_size(self, index: int | None = None) -> Any:
        return self.signature_shape if index is None else self.signature_shape[index]

    def logsignature_size(self, index: int | None = None) -> Any:
        return self.logsignature_shape if index is None else self.logsignature_shape[index]

    def channels(self) -> int:
        return self.size(2)

    def signature_channels(self) -> int:
        return words.signature_channels(self.channels(), self._depth, self._scalar_term)

    def logsignature_channels(self) -> int:
        return words.logsignature_channels(self.channels(), self._depth)

    def __getitem__(self, item: Any) -> "Path":
        """Some paths of the batch, chosen by a number, a slice, or one axis of numbers or marks."""
        if not isinstance(item, slice):
            item = None if item is None or isinstance(item, tuple) else checks.as_tensor("The index", item)
            if item is None or item.ndim > 1:
                raise IndexError("A Path has its batch indexed alone: by a number, a slice, or one axis of numbers.")
            item = item.reshape(-1)
        chosen = copy.copy(self)
        chosen._given = None if self._given is None else [part[item] for part in self._given]
        chosen._pieces = [piece[item] for piece in self._pieces]
        chosen._spans = [[span[item] for span in level] for level in self._spans]
        return chosen

    def shuffle(self) -> tuple["Path", Tensor]:
        """The paths in a random order, and that order."""
        order = torch.randperm(self.size(0))
        return self[order], order

    def shuffle_(self) -> tuple["Path", Tensor]:
        """The same in place."""
        shuffled, order = self.shuffle()
        vars(self).update(vars(shuffled))
        return self, order

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Path):
            return NotImplemented
        if (self.shape, self._depth, self._scalar_term) != (other.shape, other._depth, other._scalar_term):
            return False
        return all(map(torch.equal, self._pieces, other._pieces))
