"""Units for the states of a sparse system, in which the Euclidean norm of the Krylov method overlooks none of them.

To divide each state by its own size would ruin the method on a mesh, whose far nodes are tiny but follow the near ones.
So the units change only in two ways that make no coupling harmful:

1. Osborne's balancing evens out states that are coupled both ways, as those of a companion form are.
2. States that are strongly coupled both ways form a block. In each step a block is measured against itself and what
   acts on it, and so not against a large state downstream or elsewhere, such as one that grows and that no output sees.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels.implicit.pencil import Pencil

# In bits. Sizes that differ by less than this count as alike, so that a well-scaled system keeps its own units.
_SLACK = 10
_DEEPEST = 400  # bits between the largest block and the smallest, which leaves room for the squares in a norm
_EVEN = 1.1  # the ratio of a row's sum to its column's at which balancing ends
_MOST_SWEEPS = 200


def _couplings(pencil: Pencil, weights: Sequence[float]) -> Any:
    """How much each state (column) moves each (row) in a step, if their units were alike. The diagonal is included."""
    from scipy.sparse import diags
    from scipy.sparse.csgraph import maximum_bipartite_matching

    mass, *generators = (abs(block) for block in pencil.moving_blocks())
    sizes = sum((weight * matrix for weight, matrix in zip(weights, generators, strict=True)), mass).tocsr()
    if not mass.diagonal().all():  # the equations are not in the order of their states
        rows = maximum_bipartite_matching(mass.tocsr())
        sizes, mass = sizes[rows], mass.tocsr()[rows]
    return diags(1 / mass.diagonal()) @ sizes


def _balanced(S: Any) -> np.ndarray:
    """Powers of two d ≥ 1 for which each row of D⁻¹ S D has about the sum of its column.

    The diagonal counts in both sums, which keeps the flow along a mesh from being scaled away.
    """
    units, transposed = np.ones(S.shape[0]), S.T
    for sweep in range(_MOST_SWEEPS):
        ratios = (S @ units / units) / (transposed @ (1 / units) * units)
        if not np.isfinite(ratios).all() or max(ratios.max(), 1 / ratios.min()) < (_EVEN if sweep else 2**_SLACK):
            break
        units *= ratios**0.25  # half steps, since all states move at once
    return np.exp2(np.round(np.log2(units / units.min())))


class Units:
    """For the states but a constant one, under steps Σ w_i A_i whose |w_i| are at most `weights`."""

    def __init__(self, pencil: Pencil, weights: Sequence[float]) -> None:
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import connected_components

        S = _couplings(pencil, weights)
        units = _balanced(S)
        self._balanced = torch.from_numpy(units).to(pencil.device)

        # A gain is the share of one state that reaches another within a step, against the latter's own damping.
        entries = S.tocoo()
        targets, sources = entries.row, entries.col
        sizes = entries.data * (units[sources] / units[targets])
        gains = sizes / S.diagonal()[targets]
        # In a step that is too short for anything to move much, a coupling counts against the fastest motion.
        fastest = min(1.0, (sizes - (sources == targets)).max())
        strong = gains > fastest / 2**_SLACK
        graph = csr_matrix((gains[strong], (sources[strong], targets[strong])), shape=S.shape)
        count, blocks = connected_components(graph, connection="strong")
        self._blocks = torch.from_numpy(blocks).long().to(pencil.device)

        # Between blocks, the length of an edge is the number of bits that are lost along it.
        between = (blocks[sources] != blocks[targets]) & (gains > 0)
        edges = blocks[sources[between]], blocks[targets[between]]
        self._losses = csr_matrix((gains[between], edges), shape=(count, count))
        self._losses.data = -np.log2(self._losses.data.clip(max=1))

    def for_sizes(self, sizes: Tensor) -> Tensor:
        """Powers of two, at least one, that broadcast to the magnitudes `sizes` (B, n) of the states in a step."""
        count = self._losses.shape[0]
        if count == 1:
            return self._balanced
        blocks = self._blocks.expand_as(sizes)
        largest = sizes.new_zeros(len(sizes), count).scatter_reduce_(1, blocks, sizes / self._balanced, "amax")
        depths = (largest.amax(dim=1, keepdim=True) / largest).log2().nan_to_num(0.0).clamp(max=_DEEPEST)
        if depths.max() <= _SLACK:
            return self._balanced
        if self._losses.nnz:
            depths = torch.from_numpy(np.stack([self._lifted(run) for run in depths.cpu().numpy()])).to(sizes.device)
        shifts = (depths - _SLACK).clamp(min=0).floor()
        return self._balanced * (shifts.amax(dim=1, keepdim=True) - shifts).exp2().gather(1, blocks)

    def _lifted(self, depths: np.ndarray) -> np.ndarray:
        """How many bits each block lies below the largest, if it is taken to be as large as what can reach it.

        That is the shortest path from a further node, which has an edge of the length `depths` to every block.
        """
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import dijkstra

        losses, count = self._losses, len(depths)
        lengths = np.concatenate([losses.data, depths])
        targets = np.concatenate([losses.indices, np.arange(count)])
        graph = csr_matrix((lengths, targets, np.append(losses.indptr, len(lengths))), shape=(count + 1, count + 1))
        return dijkstra(graph, indices=count)[:count]


def are_alike(first: Tensor, second: Tensor) -> bool:
    """Whether two sets of units (..., n) weigh the states of each run about the same."""
    ratios = first / second
    return bool((ratios.amax(dim=-1) <= 2**_SLACK * ratios.amin(dim=-1)).all())
