"""Where members work: in this process, or on joblib's workers. Their results do not depend on which."""

import os
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, nullcontext

import joblib
import torch

from sigbilinear.identification.budget import Budget, Meter
from sigbilinear.identification.race.member import Member
from sigbilinear.kernels.implicit.threads import scipy_on_one_thread


@contextmanager
def plain_cpu(inference: bool = True) -> Iterator[None]:
    """Plain CPU tensors on one thread, whatever the caller's mode. Sums would round differently on more."""
    # A device context slows every call, so it is set only if needed.
    device = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with (
            torch.inference_mode(inference),
            torch.no_grad(),
            torch.autocast("cpu", enabled=False),
            device,
            scipy_on_one_thread(),
        ):
            yield
    finally:
        torch.set_num_threads(threads)


def _worked(member: Member, limit: float, caller: int) -> tuple[Member, float, float]:
    """The member after its turn, the effort of that, and the seconds of compiling that the caller did not see."""
    with plain_cpu(), Meter(limit).running() as meter:
        member.work(meter)
    return member, meter.spent, 0.0 if os.getpid() == caller else meter.compiling


def worked(members: list[Member], slack: float, n_jobs: int | None, budget: Budget) -> list[Member]:
    """The members once each has used its credit. One may overdraw it by `slack`, to finish a step."""
    tasks = (joblib.delayed(_worked)(member, member.credit + slack, os.getpid()) for member in members)
    n_jobs = n_jobs if len(members) > 1 else 1  # sending a lone member away would only cost time
    try:
        results = joblib.Parallel(n_jobs, batch_size=1, pre_dispatch="all", max_nbytes=None)(tasks)
    except Exception as error:
        if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":  # which is Dask's
            raise
        raise RuntimeError(
            "A worker process died while it fitted a model, most often for lack of memory. Each holds a copy of the "
            "data: lower n_jobs, or pass n_jobs=1 to work in this process."
        ) from error
    budget.add(sum(effort for _, effort, _ in results), max((seconds for *_, seconds in results), default=0.0))
    return [member for member, *_ in results]
