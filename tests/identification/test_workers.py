"""`n_jobs`: the same model from any workers, and what happens when they are interrupted or die."""

import os
import signal
import threading

import joblib
import numpy as np
import pytest
import scipy.signal
import torch

import sigbilinear as sb
from sigbilinear.cli import main
from sigbilinear.identification.race import workers
from sigbilinear.storage.model_json import description_of

U = np.random.default_rng(0).standard_normal(1200)
Y = np.tanh(scipy.signal.lfilter([0.4, 0.2], [1, -1.2, 0.6], U)) + 0.02 * np.random.default_rng(1).standard_normal(1200)


def identify(**options):
    return sb.identify(U, Y, 1.0, **{"max_order": 8, "effort": 1, "progress": False} | options)


def assert_same(ours, theirs):
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)
    assert description_of(ours) == description_of(theirs)


def at_round(monkeypatch, number, action):
    """Do something to the members that are about to go to the workers."""
    original, rounds = workers.worked, []

    def worked(members, *args):
        if len(members) > 1:
            rounds.append(members)
            if len(rounds) == number:
                action(members)
        return original(members, *args)

    monkeypatch.setattr(workers, "worked", worked)


@pytest.fixture(scope="module")
def alone():
    return identify()


@pytest.mark.parametrize("options", [{"feedback": True, "effort": 3}, {"closed_loop": True, "effort": 1}], ids=str)
@pytest.mark.slow
def test_two_processes_give_the_same_model(options):
    assert_same(identify(n_jobs=2, **options), identify(**options))


def test_the_number_of_threads_does_not_matter_and_is_kept(alone):
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert_same(identify(), alone)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_model(alone):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            assert_same(identify(n_jobs=-1), alone)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.slow
def test_ctrl_c_while_workers_are_busy_returns_the_best_so_far(monkeypatch):
    def interrupt(members):
        members[0].credit = 1000.0
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()

    at_round(monkeypatch, 7, interrupt)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        report = identify(n_jobs=2, effort=50, feedback=True).report
    finally:
        signal.signal(signal.SIGINT, before)
    assert report.interrupted
    assert report.chosen.error < 0.5


class Fatal:
    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_a_worker_that_dies_is_named(monkeypatch):
    at_round(monkeypatch, 2, lambda members: setattr(members[0], "passenger", Fatal()))
    with pytest.raises(RuntimeError, match=r"worker process died.*lower n_jobs"):
        identify(n_jobs=2)


@pytest.mark.parametrize(("n_jobs", "error"), [(0, ValueError), (1.5, TypeError), ("2", TypeError)])
def test_a_wrong_number_of_workers_is_refused(n_jobs, error):
    with pytest.raises(error, match="n_jobs"):
        identify(n_jobs=n_jobs)


@pytest.mark.slow
def test_from_the_command_line(alone, tmp_path):
    sb.recordings.write_table(tmp_path / "log.csv", ["u", "y"], [U, Y])
    columns = ["--inputs", "u", "--outputs", "y", "--dt", "1", "--max-order", "8", "--effort", "1"]
    assert main(["fit", str(tmp_path / "log.csv"), *columns, "--jobs", "2", "--out", str(tmp_path / "model")]) == 0
    assert torch.equal(sb.load(tmp_path / "model").A, alone.A)
