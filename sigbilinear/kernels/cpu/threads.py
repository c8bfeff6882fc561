"""Running kernels that release the GIL on torch's own threads.

Torch's idle workers spin for milliseconds after each parallel operation, so a second pool would fight them for the
cores. They are reached through `torch_parallel_for`, of torch's stable C interface.
"""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from pathlib import Path
from threading import Thread
from typing import Any

import torch

from sigbilinear.kernels import IMPORTING_PROCESS

_COST_OF_A_THREAD = 1e6  # arithmetic operations that take about as long as handing work to a thread
_PIECES_PER_THREAD = 8
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)

Workers = Callable[[int, int], None]  # runs the workers numbered from its first argument up to its second


@cache
def _parallel_for() -> Any:
    """Torch's function, or None in a build that keeps its libraries elsewhere."""
    for name in "libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll":
        try:
            function = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / name)).torch_parallel_for
        except (OSError, AttributeError):
            continue
        function.argtypes = [ctypes.c_int64] * 3 + [_Callback, ctypes.c_void_p]
        return function
    return None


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

    if os.getpid() == IMPORTING_PROCESS and _parallel_for() is not None:
        _parallel_for()(0, count, 1, _Callback(run), None)
    else:  # OpenMP's threads do not survive a fork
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
    pieces = workers if fixed else min(count, _PIECES_PER_THREAD * workers, int(cost / _COST_OF_A_THREAD))
    ranges = list(pairwise(count * i // pieces for i in range(pieces + 1)))
    queue = iter(ranges)

    def drain(worker: int) -> None:
        for first, last in [ranges[worker]] if fixed else queue:
            work(worker, first, last)

    _in_parallel(drain, workers)
