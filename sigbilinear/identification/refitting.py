"""The last fit: the members that the data determines well go on, with all of the rows.

In the race a member never sees its fold's held-out rows, and on long data it sees only a sample of the others.
"""

import math
from dataclasses import replace

from sigbilinear.identification import committee, settings
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.committee import Committee, Entrant
from sigbilinear.identification.data.splitting import everywhere
from sigbilinear.identification.entry import Field
from sigbilinear.identification.judging.validation import EXACT, Scored
from sigbilinear.identification.race.fold import Fold
from sigbilinear.identification.race.race import Race
from sigbilinear.identification.race.recipes import Recipe, going_on


def _is_determined(scored: Scored) -> bool:
    """Whether it can be fitted further with no held-out rows to say when to stop."""
    if scored.horizon == 0 or scored.error <= EXACT:  # it has not been fitted to free runs, or needs no more
        return False
    return scored.has_not_overfitted and (scored.ridge < settings.WEAK_RIDGE or scored.error < settings.PRECISE)


def share(field: Field) -> float:
    """Of the budget, that the last fit will need."""
    if field.task.closed_loop or field.data.poor:
        return 0.0
    return settings.LAST_FIT if _is_determined(committee.returnable(field)[0].scored) else 0.0


def _recipe(member: Entrant, place: int, fold: Fold) -> Recipe:
    start = member.scored.with_errors(fold.scored(member.scored.candidate))
    method = replace(member.recipe.method, sample=settings.LAST_SAMPLE)
    # Descent ends in noise about the minimum. That matters for a precise model, which Levenberg–Marquardt takes there.
    if start.error < settings.PRECISE and start.candidate.size <= 2 * settings.MOST_PARAMETERS:
        method = replace(method, descends=False)
    # A fit goes back to a stronger ridge than its start's. This start's is lowered to match, so it just goes on.
    ridge = min(start.ridge or math.inf, settings.WEAK_RIDGE) / settings.BACK_UP**2
    recipe = replace(member.recipe, name=f"member {place}", growths=(), method=method, laps=1)
    return going_on(recipe, replace(start, ridge=ridge, sample=settings.LAST_SAMPLE))


def _kept(fold: Fold, leaders: Committee, old: Scored, new: Scored) -> Scored:
    """The new model, unless its closer fit has taken it far from its peers on other input."""
    if (agreement := leaders.agreement) is None or new is old:
        return new
    return min(new, old, key=lambda each: agreement.misfit(each.candidate, fold.scored(each.candidate).error))


def refitted(field: Field, leaders: Committee, budget: Budget) -> list[Candidate]:
    """The committee's models, each fitted to all rows if that is safe, for as long as the budget lasts."""
    models = [each.scored for each in leaders.members]
    places = [place for place, model in enumerate(models) if _is_determined(model)]
    if places and share(field):
        fold = field.first_fold.on(everywhere(field.data))
        table = [_recipe(leaders.members[place], place, fold) for place in places]
        race = Race(table, table, [fold], field.task.seed)
        race.run(budget, field.task.n_jobs)
        for place, recipe in zip(places, table, strict=True):
            models[place] = _kept(fold, leaders, models[place], race.team(recipe).get(0, models[place]))
    return [each.candidate for each in models]
