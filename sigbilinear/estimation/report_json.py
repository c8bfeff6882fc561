"""The report of `identify` as plain JSON values, and back."""

import math
from dataclasses import asdict
from typing import Any

from sigbilinear.estimation.report import Report, Stage


def _number(value: float) -> float | str:
    """JSON has no infinity or NaN, so those are the strings that `float` reads."""
    return float(value) if math.isfinite(value) else str(float(value))


def values_of(report: Report) -> dict[str, Any]:
    def values(stage: Stage) -> dict[str, Any]:
        numbers = {"order": int(stage.order), "error": _number(stage.error), "rmse": list(map(_number, stage.rmse))}
        return asdict(stage) | numbers

    return {
        "stages": [values(stage) for stage in report.stages],
        "chosen": values(report.chosen),
        "interrupted": bool(report.interrupted),
        "effort": report.effort,
        "notes": list(report.notes),
        "held_out": [list(rows) for rows in report.held_out],
        "closed_loop": bool(report.closed_loop),
    }


def report_of(values: dict[str, Any]) -> Report:
    def stage(given: dict[str, Any]) -> Stage:
        return Stage(**{**given, "error": float(given["error"]), "rmse": tuple(map(float, given["rmse"]))})

    stages, chosen = tuple(map(stage, values["stages"])), values["chosen"]
    listed = stages[values["stages"].index(chosen)] if chosen in values["stages"] else stage(chosen)
    effort = None if values.get("effort") is None else float(values["effort"])
    held_out = tuple((int(first), int(length)) for first, length in values.get("held_out", ()))
    notes, closed_loop = tuple(map(str, values.get("notes", ()))), bool(values.get("closed_loop", False))
    return Report(stages, listed, bool(values["interrupted"]), effort, notes, held_out, closed_loop)
