"""What is said of a bad model file. `name` is its path, in quotes."""

MALFORMED = ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError, RecursionError
_LONGEST_CAUSE = 500  # it may quote the file


def damaged(name: str, cause: str) -> ValueError:
    return ValueError(f"{name} is damaged: {_short(cause)}. Copy or save it again.")


def truncated(name: str, size: int, needed: int) -> ValueError:
    return ValueError(f"{name} is truncated: it has {size:,} bytes of {needed:,}. Copy or save it again.")


def inconsistent(name: str, error: Exception) -> ValueError:
    cause = f"its description lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
    return ValueError(f"{name} is inconsistent: {_short(cause)}. Save the model again.")


def foreign(name: str, kind: str) -> ValueError:
    return ValueError(f"{name} is not a sigbilinear model file: {kind}")


def _short(cause: str) -> str:
    return cause if len(cause) <= _LONGEST_CAUSE else f"{cause[:_LONGEST_CAUSE]} ..."
