"""From the student to the result: a long test of boundedness, its delay lines, its disturbance and its bands."""

from dataclasses import replace

from sigbilinear.identification import settings
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.committee import Committee
from sigbilinear.identification.data import splitting
from sigbilinear.identification.entry import Field
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.judging.validation import Scored
from sigbilinear.identification.outcome import bands, reporting
from sigbilinear.identification.prediction import disturbances
from sigbilinear.identification.starts import delay_lines
from sigbilinear.identification.student import Students
from sigbilinear.identification.task import Found


def _lasting(field: Field, leaders: Committee, student: Students, effort: float) -> Scored:
    """The first choice that stays bounded, with the error that it adds to the committee's joined to that."""
    probe, choices = student.fold.probe, student.choices
    lasting = (each for each in choices if probe.lasts(each.candidate, effort))
    chosen = next(lasting, choices[-1])
    model = chosen.candidate
    if not student.fold.data.in_sample:
        model = replace(model, noise=student.fold.validation.best_trust(model) * model.noise)
    return replace(chosen, candidate=model, rmse=leaders.rmse.hypot(chosen.rmse))


def finished(field: Field, leaders: Committee, student: Students, budget: Budget) -> Found:
    data, recorded, rows = field.data, field.recorded, reporting.rows(field, leaders)
    chosen = _lasting(field, leaders, student, settings.PROBING * budget.spent)
    if field.given is not None and not chosen.error < rows["given"].error:
        chosen = rows["given"]
    grows = not student.fold.probe.holds_extremes(chosen.candidate)
    is_untested = not (chosen.candidate.is_linear or student.fold.probe.sees_forgetting)
    chosen = replace(chosen, candidate=replace(chosen.candidate, start=coordinates.mean_start(chosen.candidate, data)))

    ensemble = bands.ensemble(chosen.candidate, chosen.error, field)
    uncertainty = bands.uncertainty_of(data, field.delays, chosen.rmse, ensemble, student.fold.dynamics.memory)

    own_order = chosen.candidate.order
    if any(field.delays):
        judged = next(iter(splitting.folds(recorded)), recorded)
        chosen = delay_lines.lined(chosen, field.delays, field.task.room, recorded, judged)
    model = chosen.candidate.whitened()

    warnings = bands.undetermined(uncertainty, data) + reporting.uselessness(chosen, data)
    outcome = reporting.Outcome(field, leaders, rows, chosen, model.order - own_order, grows, is_untested)
    report = reporting.report_of(outcome, field.warnings + warnings, budget)
    return Found(model, disturbances.fitted(model, recorded, chosen.rmse, budget.spent), uncertainty, report, warnings)
