"""Running kernels that release the GIL on torch's own threads.

Torch's idle workers spin for milliseconds after each parallel operation, so a second pool would fight them for the
cores. They are reached through `torch_parallel_for`, of torch's stable C interface.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from threading import Thread
from typing import Any

import torch

_COST_OF_A_THREAD = 1e6  # arithmetic operations that take about as long as handing work to a thread
PIECES_PER_THREAD = 8
_OMP_PAUSE_SOFT = 1
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)

Workers = Callable[[int, int], None]  # runs the workers numbered from its first argument up to its second


def _of_torch(name: str, *arguments: Any) -> Any:
    """A function of torch's library or of one that it loads, or None in a build that has none or keeps it elsewhere."""
    for library in "libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll":
        with suppress(OSError, AttributeError):
            function = getattr(ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / library)), name)
            function.argtypes = arguments
            return function
    return None


@cache
def parallel_for() -> Any:
    return _of_torch("torch_parallel_for", *[ctypes.c_int64] * 3, _Callback, ctypes.c_void_p)


def keep_forks_working() -> None:
    """GNU OpenMP's threads do not survive a fork, and a child would wait for them for ever.

    So they are released before each fork, and both processes start new ones when they need them. Where OpenMP is too
    old for that, the child works on one thread.
    """
    if sys.platform != "linux":  # elsewhere torch has another OpenMP, or there is no fork
        return
    if pause := _of_torch("omp_pause_resource_all", ctypes.c_int):
        os.register_at_fork(before=lambda: pause(_OMP_PAUSE_SOFT))
    else:
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def _on_new_threads(run: Workers, count: int) -> None:
    started = []
    try:
        for worker in range(1, count):
            thread = Thread(target=run, args=(worker, worker + 1))
            thread.start()
            started.append(thread)
    except RuntimeError:  # the interpreter is shutting down, or the system has no more threads
        run(len(started) + 1, count)
    run(0, 1)
    for thread in started:
        thread.join()


def _in_parallel(task: Callable[[int], None], count: int) -> None:
    """Call `task(worker)` for `count` workers at once, and raise the first failure."""
    outcomes: list[BaseException | None] = []

    def run(first: int, last: int, context: Any = None) -> None:
        for worker in range(first, last):
            try:
                task(worker)
                outcomes.append(None)
            except BaseException as failure:  # it cannot pass through C
                outcomes.append(failure)

    if parallel_for() is not None:
        parallel_for()(0, count, 1, _Callback(run), None)
    else:
        _on_new_threads(run, count)
    for outcome in outcomes:
        if outcome is not None:
            raise outcome
    if len(outcomes) < count:  # Ctrl-C struck between two tasks, and ctypes dropped it
        raise KeyboardInterrupt


def worker_count(count: int, cost: float) -> int:
    """How many threads `run_blocks` uses for `count` items that take `cost` operations in all."""
    return max(1, int(min(torch.get_num_threads(), count, cost / _COST_OF_A_THREAD)))


def run_blocks(work: Callable[[int, int, int], object], count: int, cost: float, fixed: bool = False) -> None:
    """Call `work(worker, first, last)` on ranges that cover `range(count)`.

    A free thread takes the next range. With `fixed`, each worker has one range, always the same, so that sums
    kept per worker are reproducible.
    """
    workers = worker_count(count, cost)
    if workers == 1:
        work(0, 0, count)
        return
    pieces = workers if fixed else min(count, PIECES_PER_THREAD * workers, int(cost / _COST_OF_A_THREAD))
    ranges = list(pairwise(count * i // pieces for i in range(pieces + 1)))
    queue = iter(ranges)

    def drain(worker: int) -> None:
        for first, last in [ranges[worker]] if fixed else queue:
            work(worker, first, last)

    _in_parallel(drain, workers)
