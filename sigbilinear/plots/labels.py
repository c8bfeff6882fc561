"""Users' names in a figure. They are text: $ starts no formula, and a leading _ hides nothing from the legend."""

from typing import TYPE_CHECKING, Any

from sigbilinear.plain_text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
# A space of no width. It stands before a name that Matplotlib would misread, until the legend is drawn.
_MARK = "\u200b"


def set_y_label(ax: "Axes", name: object) -> None:
    ax.set_ylabel(printable(str(name)), **_LITERAL)


def curve_label(name: object) -> str | None:
    """The `label` for a curve that `draw_legend` is to list by this name. None leaves the curve out."""
    if name is None:
        return None
    text = printable(str(name))
    return _MARK + text if "_" in text or "$" in text else text


def draw_legend(ax: "Axes", **options: Any) -> None:
    """The legend, if any curve has a label. Curves that the user drew on the same axes keep their formulas."""
    if not ax.get_legend_handles_labels()[0]:
        return
    for entry in ax.legend(**options).get_texts():
        if entry.get_text().startswith(_MARK):
            entry.set(text=entry.get_text().removeprefix(_MARK), **_LITERAL)
