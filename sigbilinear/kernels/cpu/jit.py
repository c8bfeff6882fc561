"""How Numba functions are compiled here."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import extending, njit

# Of the fast-math flags only fused multiply-add is allowed: the others would let the compiler assume NaN away.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
_INTERNAL: dict[str, Any] = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def _fingerprint(folder: Path) -> str:
    sources = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    # Numba watches only the kernel's own file. Its name carries the others', so that no stale code is ever loaded.
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename).parent)
    try:
        return njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
        return njit(**_OPTIONS, **options)(function)


def intrinsic(definition: Callable[..., Any]) -> Any:
    """A function that emits its own LLVM code. Kernels call it without its first argument, the typing context."""
    return extending.intrinsic(definition)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL and is cached on disk."""
    return _cached(function)


def bare_kernel(function: Callable[..., Any]) -> Any:
    """As `kernel`, without reference counting: taking a slice is free, and nothing can be allocated."""
    return _cached(function, _nrt=False, no_cfunc_wrapper=True)


def bare_helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only bare kernels call. It gets no Python wrapper, which shortens compilation."""
    return njit(forceinline=True, **_INTERNAL)(function)


def bare_routine(function: Callable[..., Any]) -> Any:
    """As `bare_helper`, for a large function that is not worth inlining."""
    return njit(**_INTERNAL)(function)
