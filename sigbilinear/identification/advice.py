"""An outcome as a report in words: what was chosen and why, how far to trust it, and what to try next."""

import math
from dataclasses import replace

import numpy as np

from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.course import Outcome
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.record import Entry
from sigbilinear.layers.report import Report, Stage

_USELESS = 0.95  # of the outputs' spread
_NOTABLE_LUCK = 1.01
_WORTH_TRYING = 0.8  # times the chosen model's error


def percent(share: float) -> str:
    return f"{np.format_float_positional(100 * share, 3, fractional=False, trim='-')}%"


def kind(model: Candidate) -> str:
    return "feedback" if model.signals else "linear" if model.is_linear else "bilinear"


def _stage(entry: Entry, order: int, data: Dataset) -> Stage:
    model, rmse = entry.model, entry.scored.rmse.nan_to_num(math.inf, math.inf) * data.scaling.y_scale
    parts = (
        "sampled" if model.sampled else "continuous",
        f"{model.signals} signals" if model.signals else "",
        entry.detail,
    )
    return Stage(entry.stage, order, entry.error, tuple(rmse.tolist()), ", ".join(filter(None, parts)))


def _without_luck(outcome: Outcome) -> Outcome:
    def raised(entry: Entry) -> Entry:
        return entry.with_rmse(outcome.luck * entry.scored.rmse)

    stages = {name: raised(entry) for name, entry in outcome.stages.items()}
    return replace(outcome, chosen=raised(outcome.chosen), stages=stages, rival=outcome.rival and raised(outcome.rival))


def uselessness(outcome: Outcome, data: Dataset) -> list[str]:
    """The warning that the model explains nothing, if it does not."""
    if not data.y.nan_to_num().any() or (outcome.chosen.error < _USELESS and outcome.chosen.model.order > 1):
        return []
    return [
        f"No model was found that predicts better than the outputs' mean: the error is {outcome.chosen.error:.0%} of "
        "their spread. Check that u holds what drives y, that their rows line up, and that the budget is enough. "
        "If a controller set u, pass closed_loop=True."
    ]


def _why(outcome: Outcome) -> str:
    model, chosen, linear = outcome.model, outcome.chosen, outcome.stages["linear"]
    text = f"Chosen: a {kind(model)} system with {model.order} states."
    if any(outcome.delays):
        steps = ", ".join(map(str, outcome.delays))
        text += f" Of these, {model.order - chosen.model.order} hold the inputs' dead times of {steps} steps."
    if outcome.averaged:
        text += " The data is too short to pick one model by, so this one stands for the mean of several."
    elif outcome.rival is not None:
        rival = outcome.rival
        text += f" A larger {kind(rival.model)} one reached {percent(rival.error)}, which is not clearly better."
    text += f" Its error is {percent(chosen.error)} of the outputs' spread"
    if not model.is_linear:
        return f"{text}, where a linear model has {percent(linear.error)}."
    tried = " No nonlinear model that was tried did clearly better." if len(outcome.stages) > 1 else ""
    return f"{text}.{tried}"


def _trust(outcome: Outcome, data: Dataset) -> str:
    if data.in_sample:
        source = "is that of the fit, since nothing could be held out, so new data may do far worse"
    elif outcome.averaged:
        source = (
            "joins the error on each part of the data, held out in turn, with the models' disagreement on new input"
        )
    else:
        source = f"is that of free runs over {int((data.lengths - data.held).sum()):,} rows that were held out"
    if outcome.luck >= _NOTABLE_LUCK:
        source += f", raised by {outcome.luck - 1:.0%} for the luck of choosing there"
    text = f"Trust: the error {source}. The model holds for inputs of the recorded size and speed."
    if any(outcome.delays):
        text += f" To set the state, pass infer_state well over {max(outcome.delays)} rows, the longest dead time."
    if outcome.grows:
        text += " It runs away if an input is held at the end of its range, which the data only touched."
    return text


def _next(outcome: Outcome, data: Dataset, feedback: bool) -> str:
    ideas, teacher = [], outcome.stages.get("feedback")
    if not feedback and teacher is not None and teacher.error < _WORTH_TRYING * outcome.chosen.error:
        ideas.append(f"pass feedback=True, since a feedback system reached {percent(teacher.error)}")
    if outcome.gaining:
        ideas.append("allow more time, since the error was still falling")
    if outcome.averaged or data.in_sample or outcome.grows:
        ideas.append("record for longer, with steps of several sizes and lengths")
    ideas.append("look at the residuals with sigbilinear.plots.plot_identification")
    return f"Next: {'; '.join(ideas)}."


def report(
    entries: dict[str, Entry], chosen: Entry, lines: int, data: Dataset, notes: tuple[str, ...], effort: float | None
) -> Report:
    """Each model gets so many states of delay `lines`. Without an `effort`, the search was interrupted."""
    stages = {name: _stage(entry, entry.model.order + lines, data) for name, entry in entries.items()}
    lengths = (data.lengths - data.lead).tolist()
    held_out = tuple(zip(lengths if data.in_sample else data.held.tolist(), lengths, strict=True))
    return Report(tuple(stages.values()), stages[chosen.stage], effort is None, effort, notes, held_out)


def report_of(outcome: Outcome, data: Dataset, feedback: bool, doubts: list[str], effort: float | None) -> Report:
    outcome = _without_luck(outcome)
    notes = (
        _why(outcome),
        _trust(outcome, data),
        *(f"Warning: {doubt}" for doubt in doubts),
        _next(outcome, data, feedback),
    )
    return report(outcome.stages, outcome.chosen, outcome.model.order - outcome.chosen.model.order, data, notes, effort)
