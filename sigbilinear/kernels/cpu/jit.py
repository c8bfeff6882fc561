"""How Numba functions are compiled here."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import extending, njit
from numba.core.caching import FunctionCache, IndexDataCacheFile

# Of the fast-math flags only fused multiply-add is allowed: the others would let the compiler assume NaN away.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
_INTERNAL: dict[str, Any] = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def _fingerprint(folder: Path) -> str:
    sources = sorted(
        {*folder.glob("*.py"), *(path for above in Path(__file__).parents[:2] for path in above.glob("*.py"))}
    )
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


class _LabelledFiles(IndexDataCacheFile):
    """Each data file says what it was compiled for.

    Numba writes the index first and reuses the files' names. After a write that failed, or two at once, the index
    would point at the code for other argument types.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, ((self._version, key), data))

    def load(self, key: Any) -> Any:
        label, data = super().load(key) or (None, None)
        return data if label == (self._version, key) else None


class _OptionalCache(FunctionCache):
    """A cache that is damaged or cannot be written costs a compilation, and no more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _LabelledFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, *args: Any) -> Any:
        try:
            return super().load_overload(*args)
        except Exception:  # unpickling a cut or garbled file can raise nearly anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *args: Any) -> None:
        with suppress(Exception):
            super().save_overload(*args)


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    # Numba watches only the kernel's own file. Its name carries the others', so that no stale code is ever loaded.
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename).parent)
    dispatcher: Any = njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache folder can be written
        dispatcher._cache = _OptionalCache(function)
    return dispatcher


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


def pasted_helper(function: Callable[..., Any]) -> Any:
    """As `bare_helper`, but never compiled on its own: every compiled function optimises all that it calls anew."""
    return njit(inline="always", **_INTERNAL)(function)


def bare_routine(function: Callable[..., Any]) -> Any:
    """As `bare_helper`, for a large function that is not worth inlining."""
    return njit(**_INTERNAL)(function)


def summing_helper(function: Callable[..., Any]) -> Any:
    """As `bare_routine`, but sums may be taken in any order, which lets the compiler vectorise them."""
    options: dict[str, Any] = _INTERNAL | {"fastmath": {"contract", "reassoc"}}
    return njit(**options)(function)


def blas_routine(function: Callable[..., Any]) -> Any:
    """As `bare_routine`, with the reference counting that Numba's wrappers of BLAS need."""
    options: dict[str, Any] = _INTERNAL | {"_nrt": True}
    return njit(**options)(function)
