"""What pandas and NumPy hold beyond plain numbers: column names, masks and durations. Pandas is never imported."""

import datetime
from typing import Any

import numpy as np


def numbers(name: str, value: Any) -> np.ndarray:
    """The value as an array, with NaN where it is masked or missing, and durations in seconds."""
    if isinstance(value, datetime.timedelta):
        return np.asarray(value.total_seconds())
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data) if value.mask.any() else value.data
    values = np.asarray(value)
    if values.dtype.kind == "M" or (values.dtype == object and isinstance(values.flat[0], datetime.date)):
        advice = " Pass the lengths of the steps, such as the stamps' differences." if name.startswith("dt") else ""
        raise TypeError(f"it holds time stamps.{advice}".rstrip("."))
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    if values.dtype == object and hasattr(value, "to_numpy"):  # columns of several types, or of nullable ones
        return value.to_numpy(np.float64, na_value=np.nan)
    return values


def names_of(value: Any) -> tuple[str, ...] | None:
    """The names of a DataFrame's columns or of a Series, if they are all distinct strings."""
    if not hasattr(value, "iloc"):
        return None
    names = tuple(value.columns) if value.ndim == 2 else (value.name,)
    return names if all(isinstance(name, str) for name in names) and len(set(names)) == len(names) else None


def first_names(recordings: Any) -> tuple[str, ...] | None:
    """`names_of` one recording, or of the first in a list."""
    return names_of(recordings[0] if isinstance(recordings, list | tuple) and recordings else recordings)


def _plain(label: Any) -> Any:
    return label.strip().casefold() if isinstance(label, str) else label


def in_order(name: str, value: Any, wanted: tuple[str, ...] | None) -> Any:
    """A DataFrame's columns, or the entries of one of its rows, by name. Other values go by position.

    Letter case and outer spaces count only where they tell columns apart.
    """
    if wanted is None or not hasattr(value, "iloc"):
        return value
    given = list(value.columns if value.ndim == 2 else value.index[: 100 * len(wanted)])
    if set(wanted) <= set(given):
        return value[list(wanted)]
    plain_given = [_plain(label) for label in given]
    plain_wanted = [_plain(label) for label in wanted]
    if all(plain_given.count(label) == plain_wanted.count(label) == 1 for label in plain_wanted):
        return value[[given[plain_given.index(label)] for label in plain_wanted]]
    for place, label in enumerate(plain_given):
        if label in plain_wanted and plain_wanted.index(label) != place:
            missing = next(label for label in wanted if label not in given)
            raise ValueError(f"{name} lacks the column {missing!r}: it has {given}, where {list(wanted)} are needed.")
    return value


def each_in_order(name: str, recordings: Any, wanted: tuple[str, ...] | None) -> Any:
    """`in_order` for one recording or a list of them."""
    if isinstance(recordings, list | tuple) and wanted is not None:
        return [in_order(f"{name}[{i}]", each, wanted) for i, each in enumerate(recordings)]
    return in_order(name, recordings, wanted)
