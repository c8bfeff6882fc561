"""A plain thread pool for kernels that release the GIL.

Numba's own threading layers can clash with torch's OpenMP runtime and do not survive `fork`.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise

import torch

_COST_OF_A_THREAD = 3e6  # arithmetic operations that take about as long as waking a thread
_PIECES_PER_THREAD = 8
_reserved: ContextVar[int | None] = ContextVar("reserved", default=None)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, torch.get_num_threads()), thread_name_prefix="sigbilinear")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def threads_for_kernels_only() -> Iterator[None]:
    """Hand torch's threads to the kernels, for a loop that alternates kernels with small tensor operations.

    Torch's idle workers spin for milliseconds after each parallel operation, on the cores that the kernels need.
    """
    before = torch.get_num_threads()
    token = _reserved.set(_reserved.get() or before)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _reserved.reset(token)


def worker_count(count: int, cost: float) -> int:
    """How many threads `run_blocks` uses for `count` items that take `cost` operations in all."""
    return max(1, int(min(_reserved.get() or torch.get_num_threads(), count, cost / _COST_OF_A_THREAD)))


def run_blocks(work: Callable[[int, int, int], object], count: int, cost: float, fixed: bool = False) -> None:
    """Call `work(worker, first, last)` on ranges that cover `range(count)`.

    A free thread takes the next range. With `fixed`, each worker has one range, always the same, so that sums
    kept per worker are reproducible.
    """
    workers = worker_count(count, cost)
    if workers == 1:
        work(0, 0, count)
        return
    pieces = workers if fixed else min(count, _PIECES_PER_THREAD * workers, int(cost / _COST_OF_A_THREAD))
    ranges = list(pairwise(count * i // pieces for i in range(pieces + 1)))
    queue = iter(ranges)

    def drain(worker: int) -> None:
        for first, last in [ranges[worker]] if fixed else queue:
            work(worker, first, last)

    futures = [_pool().submit(drain, worker) for worker in range(1, workers)]
    try:
        drain(0)
    finally:
        wait(futures)
    for future in futures:
        future.result()
