"""Work on a file's blocks, shared among threads."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_Result = TypeVar("_Result")


def in_order(work: Callable[[bytes], _Result], blocks: Iterable[bytes], threads: int) -> Generator[_Result]:
    """`map` on threads, with few blocks in memory at a time."""
    if threads == 1:
        yield from map(work, blocks)
        return
    pending: deque[Future[_Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for block in blocks:
            try:
                pending.append(pool.submit(work, block))
            except RuntimeError:  # the interpreter is shutting down, and starts no more threads
                pending.append(Future())
                pending[-1].set_result(work(block))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
