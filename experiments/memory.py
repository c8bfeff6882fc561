"""This process's peak memory, where the platform tells it."""

import math
import sys
from pathlib import Path

_STATUS = Path("/proc/self/status")


def peak_memory() -> float:
    """The most resident memory so far, in bytes, or NaN where it is not known."""
    if _STATUS.exists():  # Linux's getrusage would include the peak of the process that started this one
        return _status(b"VmHWM")
    try:
        import resource
    except ImportError:
        return math.nan
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def reset_peak() -> float:
    """Let the peak fall to the present resident memory, and return that. Only Linux can; elsewhere it is NaN."""
    if not _STATUS.exists():
        return math.nan
    _STATUS.with_name("clear_refs").write_bytes(b"5")
    return _status(b"VmRSS")


def _status(field: bytes) -> int:
    return next(1024 * int(line.split()[1]) for line in _STATUS.read_bytes().splitlines() if line.startswith(field))
