"""This process's peak memory, where the platform tells it."""

import math
import sys
from pathlib import Path

_STATUS = Path("/proc/self/status")


def peak() -> float:
    """The most resident memory so far, in bytes, or NaN where it is not known."""
    if _STATUS.exists():  # Linux's getrusage would include the peak of the process that started this one
        return status("VmHWM")
    try:
        import resource
    except ImportError:
        return math.nan
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def status(field: str) -> float:
    """A size in Linux's status of this process, in bytes, or NaN on another platform."""
    lines = _STATUS.read_bytes().splitlines() if _STATUS.exists() else []
    return next((1024 * int(line.split()[1]) for line in lines if line.startswith(field.encode())), math.nan)
