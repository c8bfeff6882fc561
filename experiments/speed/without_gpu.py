"""Two ways to study Triton kernels without a GPU: compile them and launch nothing, or run them in the interpreter."""

import ast
import inspect
import multiprocessing
import os
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

# A statement in a kernel's source: its file and first line, and those of each call that leads to it, outermost first.
Place = tuple[tuple[str, int], ...]


class Launch(NamedTuple):
    binary: Any
    grid: tuple[int, ...]
    arguments: dict[str, Any]


@contextmanager
def compiling_for(capability: int) -> Iterator[list[Launch]]:
    """Each launch is compiled, with the library's own arguments and options, and noted in place of being run."""
    import triton
    from triton.backends.compiler import GPUTarget

    driver = SimpleNamespace(
        get_current_device=lambda: f"sm_{capability}",
        get_current_stream=lambda device: None,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    launches, run = [], triton.JITFunction.run

    def note(kernel: Any, *given: Any, grid: tuple[int, ...], warmup: bool, **named: Any) -> None:
        binary = run(kernel, *given, grid=grid, warmup=True, **named)
        launches.append(Launch(binary, grid, dict(zip(kernel.arg_names, given, strict=False)) | named))

    with patch.object(triton.runtime.driver, "_active", driver), patch.object(triton.JITFunction, "run", note):
        yield launches


def fresh_process(interpreting: bool, first_on_path: str | None = None) -> ProcessPoolExecutor:
    """A pool of one process. Triton decides whether to interpret when it is imported."""
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, initializer=_prepare, initargs=(interpreting, first_on_path))


def _prepare(interpreting: bool, first_on_path: str | None) -> None:
    if first_on_path:
        sys.path.insert(0, first_on_path)
    if not interpreting:
        return
    os.environ["TRITON_INTERPRET"] = "1"
    from triton.runtime.interpreter import InterpretedFunction

    # The interpreter patches the whole language at each call of a device function, which takes most of its time.
    patching_call, seen = InterpretedFunction.__call__, set()

    def call(function: Any, *args: Any, **kwargs: Any) -> Any:
        if function in seen:
            return function.rewrite()(*args, **kwargs)
        seen.add(function)
        return patching_call(function, *args, **kwargs)

    InterpretedFunction.__call__ = call


@cache
def statement(path: str, line: int) -> tuple[str, int]:
    """Python and Triton name different lines of a statement that has several, so both are mapped to its first."""
    return os.path.basename(path), max(first for first in _first_lines(path) if first <= line)


@cache
def _first_lines(path: str) -> list[int]:
    tree = ast.parse(Path(path).read_text(encoding="utf-8"))
    return [node.lineno for node in ast.walk(tree) if isinstance(node, ast.stmt)]


@contextmanager
def counting_lines(folder: str) -> Iterator[tuple[Counter[Place], Counter[Place]]]:
    """In the interpreter, for the kernels under a folder: how often each statement is reached, and jumped back to.

    The jumps back to a loop's first line are its iterations.
    """
    reached: Counter[Place] = Counter()
    iterations: Counter[Place] = Counter()

    def on_call(frame: Any, *_: Any) -> Any:
        if not frame.f_code.co_filename.startswith(folder):
            return None
        callers = _place_of(frame.f_back, folder)
        if not callers and not frame.f_code.co_name.endswith("_kernel"):
            return None
        previous = 0

        def on_line(frame: Any, event: str, _: Any) -> Any:
            nonlocal previous
            name, line = statement(frame.f_code.co_filename, frame.f_lineno)
            if event == "line" and line != previous:
                place = *callers, (name, line)
                reached[place] += 1
                iterations[place] += line < previous
                previous = line
            return on_line

        return on_line

    sys.settrace(on_call)
    try:
        yield reached, iterations
    finally:
        sys.settrace(None)


def _place_of(frame: Any, folder: str) -> Place:
    """Empty outside a kernel."""
    calls = []
    while inspect.isframe(frame):
        if frame.f_code.co_filename.startswith(folder):
            calls.append(statement(frame.f_code.co_filename, frame.f_lineno))
            if frame.f_code.co_name.endswith("_kernel"):
                return tuple(reversed(calls))
        frame = frame.f_back
    return ()
