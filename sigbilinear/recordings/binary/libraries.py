"""The optional libraries that read binary files, and their failures in our words."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


def library(module: str, source: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{source} is {kind}, and reading it needs {package} ({error}). Run: pip install {package}, or for all "
            'formats: pip install "sigbilinear[tables]"'
        ) from None


@contextmanager
def failures_of(source: str, kind: str, remedy: str = "copy it again or save it as CSV") -> Iterator[None]:
    """A damaged file can raise any kind of error inside a library."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ValueError) and source in str(error):  # it is one of ours
            raise
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{source} cannot be read as {kind} ({cause}); it may be damaged, so {remedy}") from None
