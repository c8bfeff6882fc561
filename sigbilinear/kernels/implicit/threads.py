"""SciPy's threads and torch's each wait for work by spinning, so work that alternates between them halves its speed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  (only a library that is loaded is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(threading_layer="pthreads")  # those that share OpenMP with torch do no harm


@contextmanager
def scipy_on_one_thread() -> Iterator[None]:
    with _pools().limit(limits=1):
        yield
