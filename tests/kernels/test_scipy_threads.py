from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from oracles import randn
from sparse_oracles import random_sparse
from threadpoolctl import threadpool_info, threadpool_limits

from sigbilinear.kernels.implicit import pencil
from sigbilinear.kernels.implicit.factors import Factors

PATIENCE = 60  # seconds


def threads():
    return {each["num_threads"] for each in threadpool_info() if each.get("threading_layer") == "pthreads"}


def on_a_thread_that_ends(function):
    """Newer versions of threadpoolctl ignore all other threads for as long as one that has set a limit lives."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.mark.parametrize("leaving", [(0, 1), (1, 0)], ids=["first in, first out", "first in, last out"])
def test_two_runs_at_once_restore_scipys_threads(leaving, monkeypatch):
    plant, u = random_sparse(), randn(1, 2)
    if not threads():
        pytest.skip("SciPy has no threads of its own here")
    inside, may_leave = [Event(), Event()], [Event(), Event()]

    def waiting(matrix):
        run = int(inside[0].is_set())
        inside[run].set()
        assert may_leave[run].wait(PATIENCE)
        return Factors(matrix)

    monkeypatch.setattr(pencil, "Factors", waiting)
    limit = on_a_thread_that_ends(lambda: threadpool_limits(2, "blas"))
    try:
        before = threads()
        with ThreadPoolExecutor(2) as pool:
            runs = []
            for entered in inside:
                runs.append(pool.submit(plant, u, 0.1))
                assert entered.wait(PATIENCE)
            during = threads()
            for run in leaving:
                may_leave[run].set()
                runs[run].result()
        assert (during, threads()) == ({1}, before)
    finally:
        on_a_thread_that_ends(limit.restore_original_limits)
