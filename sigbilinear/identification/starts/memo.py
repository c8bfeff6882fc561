"""A search for starts can be paused, sent to another process and taken up again: it replays what it has computed."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Memo:
    """`handed_on` is what a recipe's first member found out, so that its later members need not search again."""

    def __init__(self, handed_on: dict[str, Any] | None = None) -> None:
        self._values: dict[Hashable, Any] = {}
        self.handed_on = dict(handed_on or {})

    def __call__(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key not in self._values:
            self._values[key] = compute()
        return self._values[key]
