"""A course as a report in words: what was chosen and why, how far to trust it, and what to try next."""

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
import torch

from sigbilinear.estimation.report import Report, Stage
from sigbilinear.identification import settings
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.committee import Committee
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.entry import Field
from sigbilinear.identification.judging.validation import EXACT, Scored, best

_STAGES = "given", "linear", "fading memory", "reduced", "refined", "feedback", "averaged"
_USELESS = 0.95  # of the outputs' spread


class Bounds(Enum):
    """What is known of a model under the inputs within the recorded range, as the report says it."""

    PROVED = "Bounded: a quadratic Lyapunov function proves that no input within the recorded range makes it run away."
    TESTED = (
        "Bounded: it did not run away under held or switching inputs within the recorded range. That is a test, "
        "and no proof was found."
    )
    ESCAPES = (
        "Not bounded: some held or switching inputs within the recorded range make it run away, and such a run "
        "raises an error. No bounded model came near it."
    )


@dataclass(frozen=True)
class Outcome:
    """`chosen` has so many states of delay `lines`. One from a closed loop may be unstable, and has no `bounds`."""

    field: Field
    leaders: Committee
    rows: dict[str, Scored]
    chosen: Scored
    lines: int
    bounds: Bounds | None = None


def percent(share: float) -> str:
    return f"{np.format_float_positional(100 * share, 3, fractional=False, trim='-')}%"


def kind(model: Candidate) -> str:
    return "feedback" if model.signals else "linear" if model.is_linear else "bilinear"


def rows(field: Field, leaders: Committee) -> dict[str, Scored]:
    """The best model of each stage. Recipes enter different folds, so errors are measured against the committee's."""

    def comparable(team: dict[int, Scored]) -> Scored:
        pairs = ((each.rmse, leaders.rmse_on(k)) for k, each in team.items())
        ratios = [(ours + EXACT / 100) / (theirs + EXACT / 100) for ours, theirs in pairs if theirs is not None]
        first = next(iter(team.values()))
        return replace(first, rmse=leaders.rmse * torch.stack(ratios).log().mean(dim=0).exp()) if ratios else first

    race, found = field.race, dict[str, Scored]()
    if field.given is not None:
        refiners = {k: race.members.get((race.allowed[0], k)) for k in range(len(race.folds))}
        starts = {k: member.starts[0] for k, member in refiners.items() if member and member.starts}
        found["given"] = comparable(starts or {0: field.given})
    for recipe in race.ranking():
        team, first = race.team(recipe), race.members[recipe, 0]
        if recipe.stage == "linear" or not all(each.candidate.is_linear for each in team.values()):
            found.setdefault(recipe.stage, comparable(team))
        truncations = [each for each in first.starts if "signature" in each.origin]
        if truncations and recipe.name == "signature":
            *reduced, whole = truncations
            found |= {"fading memory": comparable({0: whole}), "reduced": comparable({0: best(reduced or [whole])})}
    return found


def uselessness(chosen: Scored, data: Dataset) -> list[str]:
    """The warning that the model explains nothing, if it does not."""
    if not data.y.nan_to_num().any() or (chosen.error < _USELESS and chosen.candidate.order > 1):
        return []
    return [
        f"No model was found that predicts held-out data better than the outputs' mean: the error is "
        f"{chosen.error:.0%} of their spread. Check that u holds what drives y, that their rows line up, and that "
        "the budget is enough. If a controller set u, pass closed_loop=True."
    ]


def _why(outcome: Outcome) -> str:
    model, seats = outcome.chosen.candidate, outcome.leaders.members
    text = f"Chosen: a {kind(model)} system with {model.order} states."
    if outcome.lines:
        steps = ", ".join(map(str, outcome.field.delays))
        text += f" Of these, {outcome.lines} hold the inputs' dead times of {steps} steps."
    if len(seats) > 1:
        text += f" It is the simplest that follows a committee of {len(seats)} models."
    text += f" Its error is {percent(outcome.chosen.error)} of the outputs' spread"
    if not model.is_linear:
        return f"{text}, where a linear model has {percent(outcome.rows['linear'].error)}."
    tried = " No nonlinear model of the allowed form did clearly better." if len(outcome.rows) > 1 else ""
    return f"{text}.{tried}"


def _trust(outcome: Outcome) -> str:
    field, folds = outcome.field, len({seat.fold for seat in outcome.leaders.members})
    source = "is that of the fit, since nothing could be held out, so new data may do far worse"
    if not field.data.poor:
        source = f"is that of free runs over {folds} held-out part{'s' * (folds > 1)} of the data"
    text = f"Trust: the error {source}. It holds for input like the recorded one; for other input, simulate has a band."
    if any(field.delays):
        text += f" To set the state, pass well over {max(field.delays)} rows, the longest dead time."
    if 2 * field.first_fold.dynamics.memory >= field.data.longest and not outcome.chosen.candidate.is_linear:
        text += " No recording shows the plant forget its start, so a longer run than these may drift."
    return text


def _next(outcome: Outcome) -> str:
    field = outcome.field
    ideas = []
    teacher = outcome.rows.get("feedback")
    if not field.task.feedback and teacher is not None and 1.25 * teacher.error < outcome.chosen.error:
        ideas.append(f"pass feedback=True, since a feedback system reached {percent(teacher.error)}")
    elif not (field.task.feedback or field.data.poor or teacher) and outcome.chosen.error > settings.PRECISE:
        ideas.append("pass feedback=True, which can hold saturation, friction and hysteresis")
    if len(field.race.team(outcome.leaders.members[0].recipe)) < len(field.race.folds):
        ideas.append("allow more time, since the leading recipe had not finished every fold")
    if field.data.poor or outcome.bounds is Bounds.ESCAPES:
        ideas.append("record for longer, with steps of several sizes and lengths")
    ideas.append("look at the residuals with sigbilinear.plots.plot_identification")
    return f"Next: {'; '.join(ideas)}."


def _held_out(field: Field) -> tuple[tuple[int, int], ...]:
    """For each recording, where the last stretch begins that the first fold held out, and its length."""
    data, fold = field.data, field.race.first.fold.data
    ends = (data.starts + data.lengths - 1).unsqueeze(1)
    piece = torch.searchsorted(fold.starts, ends[:, 0], right=True) - 1
    lengths = data.lengths - data.lead
    first = lengths if data.poor else fold.starts[piece] + fold.held[piece] - data.starts
    return tuple(zip(first.tolist(), lengths.tolist(), strict=True))


def report(outcome: Outcome, notes: list[str], budget: Budget) -> Report:
    """The chosen model takes the row of its kind."""
    field, model = outcome.field, outcome.chosen.candidate

    def stage(name: str, scored: Scored, lines: int) -> Stage:
        model, rmse = scored.candidate, scored.rmse.nan_to_num(math.inf, math.inf) * field.data.scaling.y_scale
        parts = "sampled" if model.sampled else "continuous", f"{model.signals} signals" * (model.signals > 0)
        detail = ", ".join(filter(None, (*parts, scored.origin)))
        return Stage(name, model.order + lines, scored.error, tuple(rmse.tolist()), detail)

    stages = {name: stage(name, scored, outcome.lines) for name, scored in outcome.rows.items()}
    name = "feedback" if model.signals else "linear" if model.is_linear else "refined"
    if field.given is not None and outcome.chosen.rmse is outcome.rows["given"].rmse:
        name = "given"
    stages[name] = stage(name, outcome.chosen, 0)
    if len(seats := outcome.leaders.members) > 1 and not field.task.closed_loop:
        whole = stage("averaged", replace(seats[0].scored, rmse=outcome.leaders.rmse), outcome.lines)
        names = "; ".join(dict.fromkeys(seat.recipe.name for seat in seats))
        stages["averaged"] = replace(whole, detail=f"the committee of {len(seats)}: {names}")
    listed = tuple(stages[each] for each in _STAGES if each in stages)
    effort = None if budget.interrupted else budget.granted
    return Report(
        listed, stages[name], budget.interrupted, effort, tuple(notes), _held_out(field), field.task.closed_loop
    )


def report_of(outcome: Outcome, warnings: list[str], budget: Budget) -> Report:
    assert outcome.bounds is not None
    notes = [
        _why(outcome),
        _trust(outcome),
        outcome.bounds.value,
        *(f"Warning: {warning}" for warning in warnings),
        _next(outcome),
    ]
    return report(outcome, notes, budget)
