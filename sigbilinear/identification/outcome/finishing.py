"""From the chosen system to the result: its boundedness, its delay lines, its disturbance and its bands."""

from dataclasses import replace

from sigbilinear.identification import settings
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.closed_loop.bias import Bias
from sigbilinear.identification.committee import Committee
from sigbilinear.identification.data import splitting
from sigbilinear.identification.entry import Field
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.judging import lyapunov
from sigbilinear.identification.judging.boundedness import Boundedness
from sigbilinear.identification.judging.validation import Scored
from sigbilinear.identification.outcome import bands, reporting
from sigbilinear.identification.outcome.reporting import Bounds
from sigbilinear.identification.prediction import disturbances
from sigbilinear.identification.starts import delay_lines
from sigbilinear.identification.task import Found


def _bounds(model: Candidate, boundedness: Boundedness, effort: float) -> Bounds:
    if boundedness.escapes(model, effort):
        return Bounds.ESCAPES
    can_be_proved = boundedness.has_all_corners or model.is_linear
    if can_be_proved and lyapunov.is_proved_bounded(model.whitened(), boundedness.corners, effort):
        return Bounds.PROVED
    return Bounds.TESTED


def _doubts_of_a_controller(field: Field) -> list[str]:
    if field.bias is not Bias.UNKNOWN:
        return []
    return [
        f"Input {list(field.loop.closed)} of u follows the outputs, as under a controller. The model predicts "
        "recordings like these, but the data cannot show whether it holds without that controller. If u was set from "
        "the measured outputs, compare it with the result of closed_loop=True."
    ]


def finished(field: Field, leaders: Committee, chosen: Scored, budget: Budget) -> Found:
    data, recorded, fold = field.data, field.recorded, field.first_fold
    rows = reporting.rows(field, leaders)
    if field.given is not None and not chosen.error < rows["given"].error:
        chosen = rows["given"]
    model = chosen.candidate
    if not fold.data.in_sample:
        trust = fold.validation.best_trust(model, max(1.0, settings.FINISHING * budget.spent))
        model = replace(model, noise=trust * model.noise)
    chosen = replace(chosen, candidate=replace(model, start=coordinates.mean_start(model, data)))
    bounds = _bounds(model, fold.boundedness, settings.PROBING * budget.spent)

    ensemble = bands.ensemble(chosen.candidate, chosen.error, field)
    uncertainty = bands.uncertainty_of(data, field.delays, chosen.rmse, ensemble, fold.dynamics.memory)

    own_order = chosen.candidate.order
    if any(field.delays):
        judged = next(iter(splitting.folds(recorded)), recorded)
        chosen = delay_lines.lined(chosen, field.delays, field.task.room, recorded, judged)
    model = chosen.candidate.whitened()

    warnings = (
        _doubts_of_a_controller(field) + bands.undetermined(uncertainty, data) + reporting.uselessness(chosen, data)
    )
    outcome = reporting.Outcome(field, leaders, rows, chosen, model.order - own_order, bounds)
    report = reporting.report_of(outcome, field.warnings + warnings, budget)
    return Found(model, disturbances.fitted(model, recorded, chosen.rmse, budget.spent), uncertainty, report, warnings)
