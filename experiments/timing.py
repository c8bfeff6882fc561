"""How every experiment takes its times."""

import math
import multiprocessing
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest.mock import patch


def timed(function: Callable, *args: Any, **options: Any) -> tuple[Any, float]:
    """The result of one call, and its seconds."""
    begun = time.perf_counter()
    result = function(*args, **options)
    return result, time.perf_counter() - begun


def best_times(calls: Sequence[Callable], turns: int = 7, stay: float = 0.0, patience: float = math.inf) -> list[float]:
    """Each call's best seconds. They take turns, so that a slow spell of the machine falls on all of them.

    Args:
        stay: a call is repeated for so many seconds of its turn, which outlasts the idle threads of the one before.
        patience: after two turns, no more begin once the calls have had so many seconds each.
    """
    best, spent = [math.inf] * len(calls), 0.0
    for turn in range(turns):
        for i, call in enumerate(calls):
            until = spent + stay
            while spent <= until:
                seconds = timed(call)[1]
                best[i], spent = min(best[i], seconds), spent + seconds
        if turn and spent > patience * len(calls):
            break
    return best


def in_fresh_process(function: Callable, *args: Any, **environment: str) -> Any:
    """The result of a call in a new interpreter, whose peak memory and first calls are its own."""
    context = multiprocessing.get_context("spawn")
    with patch.dict(os.environ, environment), ProcessPoolExecutor(1, context) as process:
        return process.submit(function, *args).result()
