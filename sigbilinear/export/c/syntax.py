"""Numbers, tables and sums in C."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.export.checking import rounded

_WIDTH = 116
_VECTOR_BYTES = 16  # of SSE2 and NEON, which compilers use without being asked


@dataclass(frozen=True)
class Real:
    """float or double."""

    dtype: torch.dtype

    @property
    def name(self) -> str:
        return "float" if self.dtype == torch.float32 else "double"

    @property
    def suffix(self) -> str:
        """Of a literal, and of a function in math.h."""
        return "f" if self.dtype == torch.float32 else ""

    def literals(self, what: str, values: Tensor | float) -> list[str]:
        """The shortest decimals that give these numbers back."""
        numbers = rounded(what, torch.as_tensor(values, dtype=torch.float64), self.dtype).flatten().numpy()
        return [str(number) + self.suffix for number in numbers]

    def whole_vectors(self, size: int) -> int:
        """The size rounded up to whole vectors. At -O2, gcc vectorises no loop that leaves a remainder."""
        return size + -size % (_VECTOR_BYTES // self.dtype.itemsize)

    def padded(self, values: Tensor) -> Tensor:
        return pad(values, (0, self.whole_vectors(values.shape[-1]) - values.shape[-1]))

    def table(self, declaration: str, what: str, values: Tensor) -> str:
        """The definition of a constant array of one or two axes. `what` names the values if they overflow."""
        if values.ndim == 1:
            return f"{declaration} = {{\n{_wrapped(', '.join(self.literals(what, values)), 4, 4)}\n}};"
        rows = (_wrapped("{" + ", ".join(self.literals(what, row)) + "}", 4, 5) for row in values)
        return f"{declaration} = {{\n" + ",\n".join(rows) + "\n};"


def _wrapped(text: str, first: int, later: int) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=" " * first, subsequent_indent=" " * later, break_on_hyphens=False
    )


def total(terms: Sequence[str]) -> str:
    """The sum in pairs. A compiler may not reorder it, and a plain chain would wait for each addition in turn."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return f"({total(terms[:half])} + {total(terms[half:])})"


def statement(text: str, depth: int) -> str:
    """A long statement in lines, for a place in a template that is indented `depth` times."""
    return _wrapped(text, 4 * depth, 4 * depth + 4).lstrip()


def requiring_long_doubles(reason: str, remedy: str) -> str:
    """Lines that stop a compiler whose double has 32 bits, as AVR's has."""
    return (
        "#if DBL_MANT_DIG < 53 && !defined(SIGBILINEAR_ALLOW_SHORT_DOUBLE)\n"
        f'#error "This compiler has no double of 64 bits, and {reason}. {remedy}, or define '
        'SIGBILINEAR_ALLOW_SHORT_DOUBLE to accept a larger error."\n'
        "#endif\n"
    )
