"""What `identify` found, for people to read."""

import textwrap
from dataclasses import dataclass

_WIDTH = 110


@dataclass(frozen=True)
class Stage:
    """A model that `identify` built on the way, and its errors on the held-out data.

    `error` is the root mean square, over the outputs, of the RMSE divided by the output's standard deviation.
    `rmse` is in each output's own units.
    """

    name: str
    order: int
    error: float
    rmse: tuple[float, ...]
    detail: str = ""


@dataclass(frozen=True)
class Report:
    """The stages of `identify`, and the one whose model was returned.

    Attributes:
        stages: the best model of each kind.
        chosen: the stage whose model was returned.
        interrupted: Ctrl-C ended the search.
        effort: the work that was allowed. Passed as `effort=`, it gives the same model again.
        notes: in words, why this model was chosen, how far to trust it, and what to try next.
        held_out: for each recording, the first row that was held out and the recording's length.
        closed_loop: the system was fitted with `closed_loop=True`, so the errors are those of forecasts of one step.
    """

    stages: tuple[Stage, ...]
    chosen: Stage
    interrupted: bool = False
    effort: float | None = None
    notes: tuple[str, ...] = ()
    held_out: tuple[tuple[int, int], ...] = ()
    closed_loop: bool = False

    def __str__(self) -> str:
        measure = "one-step error" if self.closed_loop else "validation error"
        lines = [f"  {'stage':<14}{'states':>6}  {measure:>16}  RMSE"]
        for stage in self.stages:
            rmse = " ".join(f"{value:.4g}" for value in stage.rmse)
            mark = "*" if stage == self.chosen else " "
            lines.append(
                f"{mark} {stage.name:<14}{stage.order:>6}  {stage.error:>16.3%}  {rmse}  {stage.detail}".rstrip()
            )
        lines += [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in self.notes]
        if self.interrupted:
            lines.append("Interrupted: * is the best model so far.")
        elif self.effort is not None:
            lines.append(f"To get this model again, pass effort={self.effort} with the same data, options and threads.")
        return "\n".join(lines)
