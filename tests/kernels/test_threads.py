import multiprocessing
import sys
import threading

import pytest
import torch

from sigbilinear.kernels.cpu import threads


@pytest.fixture(params=["torch's threads", "new threads"], autouse=True)
def two_threads(request, monkeypatch):
    assert threads.parallel_for() is not None
    if request.param == "new threads":
        monkeypatch.setattr(threads, "parallel_for", lambda: None)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_the_workers_run_at_once_and_cover_every_item():
    meeting, seen = threading.Barrier(2, timeout=30), []

    def work(worker, first, last):
        meeting.wait()
        seen.extend(range(first, last))

    threads.run_blocks(work, 7, 1e12, fixed=True)
    assert sorted(seen) == list(range(7))


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("failing", [0, 1])
def test_a_workers_failure_reaches_the_caller(error, failing):
    def work(worker, first, last):
        if worker == failing:
            raise error

    with pytest.raises(error):
        threads.run_blocks(work, 2, 1e12, fixed=True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a fork that is safe after threads have run")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_parent_and_child_work_on_two_threads_after_a_fork():
    def in_parallel():
        meeting = threading.Barrier(2, timeout=30)
        threads.run_blocks(lambda *_: meeting.wait(), 2, 1e12, fixed=True)
        assert torch.ones(10**6).double().sum() == 10**6

    in_parallel()
    child = multiprocessing.get_context("fork").Process(target=in_parallel)
    child.start()
    child.join(30)
    child.kill()
    assert child.exitcode == 0
    in_parallel()
