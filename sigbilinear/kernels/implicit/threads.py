"""SciPy's threads and torch's each wait for work by spinning, so work that alternates between them halves its speed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock
from typing import Any

_LIMITING = Lock()


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  (only a library that is loaded is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(threading_layer="pthreads")  # those that share OpenMP with torch do no harm


@contextmanager
def scipy_on_one_thread() -> Iterator[None]:
    """The count of threads belongs to the whole process, so of callers that overlap only the first sets it.

    A second would take the count of one for the original, and restore that for good. Nor can the last to leave do the
    restoring, since threadpoolctl 3.8 heeds only the thread that set the limit.
    """
    with ExitStack() as stack:
        if _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_pools().limit(limits=1))
        yield
