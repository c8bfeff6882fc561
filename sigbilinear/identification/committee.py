"""The committee: the members that lead out of fold. They are averaged, or they teach."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice

import torch
from torch import Tensor

from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data.splitting import everywhere
from sigbilinear.identification.entry import Field
from sigbilinear.identification.judging.agreement import FEWEST, Agreement
from sigbilinear.identification.judging.validation import Scored, Validation
from sigbilinear.identification.race.recipes import Recipe


@dataclass(frozen=True, eq=False)
class Entrant:
    """A member's best model, scored on the rows that its fold held out, and the loss that is `expected` of it."""

    recipe: Recipe
    fold: int
    scored: Scored
    expected: float

    @property
    def expected_misfit(self) -> float:
        """The same without the margin for an escape."""
        return self.expected - self.scored.margin


@dataclass(frozen=True)
class Committee:
    """`floor` (p,) is a typical member's error on all the data. The error on new data is unlikely to be lower.

    It has an `agreement` if the members were ranked by that.
    """

    members: list[Entrant]
    floor: Tensor | None = None
    agreement: Agreement | None = None

    def rmse_on(self, fold: int) -> Tensor | None:
        errors = [each.scored.rmse for each in self.members if each.fold == fold]
        return torch.stack(errors).quantile(0.5, dim=0) if errors else None

    @property
    def rmse(self) -> Tensor:
        """(p,): a typical member's error on the fold that it has not seen."""
        errors = [self.rmse_on(fold) for fold in sorted({each.fold for each in self.members})]
        held_out = torch.stack([each for each in errors if each is not None]).mean(dim=0)
        return held_out if self.floor is None else held_out.maximum(self.floor)


def _price_of_size(scored: Scored, values: int) -> float:
    """A nonlinear model with about as many parameters as y has values may fit a few held-out rows by luck.

    On other input it then goes much further wrong than a linear one can. A criterion has its own price on size.
    """
    if scored.candidate.is_linear or scored.criterion is not None:
        return 0.0
    return settings.SIZE_MARGIN * min(1.0, scored.candidate.size / values)


def entrants(field: Field, on_all: Callable[[Candidate], Scored] | None = None) -> list[Entrant]:
    """The best first. A member's held-out loss is largely chance, so that of its recipe over all folds counts most.

    The rest is the member's own loss `on_all` the data, where all are compared on the same rows.
    That takes a long run of each. So until the race is over, the held-out loss stands in for it.
    """
    race, found = field.race, dict[tuple[int, float], Entrant]()
    of_recipe, of_fold = race.effects()
    values = int(field.data.y.isfinite().sum())
    for (recipe, number), member in race.members.items():
        model, fold = member.best, number % len(race.folds)
        if model is None or recipe not in of_recipe or (field.given is not None and recipe not in race.allowed):
            continue
        if (fold, model.loss) in found:  # a member that found nothing still has the start that others have too
            continue
        # A model that has stayed linear has no share in what its recipe gained on other folds.
        typical = of_recipe[race.recipes[0] if model.candidate.is_linear and field.given is None else recipe]
        own = model.loss - of_fold[fold] if on_all is None else on_all(model.candidate).misfit + model.margin
        expected = settings.OWN_WEIGHT * own + (1 - settings.OWN_WEIGHT) * typical + _price_of_size(model, values)
        found[fold, model.loss] = Entrant(recipe, fold, model, expected)
    if field.given is not None and not found:  # it stands alone until a member has a model
        return [Entrant(race.allowed[0], 0, field.given, field.given.loss)]
    return sorted(found.values(), key=lambda each: each.expected)


def returnable(field: Field, on_all: Callable[[Candidate], Scored] | None = None) -> list[Entrant]:
    return [each for each in entrants(field, on_all) if each.recipe in field.race.allowed]


def best_of_each_recipe(field: Field) -> dict[Recipe, Scored]:
    return {each.recipe: each.scored for each in reversed(returnable(field))}


def leading(ranked: Iterable[Entrant]) -> list[Entrant]:
    """The first, and those that are not far behind it.

    If the first escapes, so does any mean with it. A poor fit then gains nothing by being bounded.
    """
    near: list[Entrant] = []
    for entrant in islice(ranked, settings.MOST_CONSIDERED):
        if near:
            window = settings.CLOSE if near[0].scored.error < settings.PRECISE else settings.NEAR
            if entrant.expected > near[0].expected + window:
                break
            if entrant.expected_misfit > near[0].expected_misfit + window:
                continue
        near.append(entrant)
    return near


def _may_join(other: Scored, first: Scored) -> bool:
    """A mean is nonlinear if any of its models is, and runs away if any does.

    A rough model that escapes may do so close to the data, so no more than one is risked.
    """
    has_same_form = other.candidate.sampled == first.candidate.sampled
    is_safe = not other.escapes or (first.escapes and first.error < settings.PRECISE)
    return has_same_form and is_safe and other.candidate.is_linear >= first.candidate.is_linear


def side_by_side(near: list[Entrant], max_order: int) -> list[Entrant]:
    """The first, and as many of the others as one system can hold beside it."""
    held = near[:1]
    order = near[0].scored.candidate.order
    for entrant in near[1:]:
        states = entrant.scored.candidate.order - 1  # the constant state is shared
        if _may_join(entrant.scored, near[0].scored) and order + states <= max_order:
            held.append(entrant)
            order += states
    return held[: settings.MOST_MEMBERS]


def _tied(ranked: list[Entrant], on_all: Callable[[Candidate], Scored]) -> list[Entrant]:
    """The precise members that fit all the data about equally well. Without overfitting, that is a fair comparison."""
    if not ranked[0].scored.is_at_noise_floor:
        return []
    precise = (each for each in ranked[: settings.MOST_CONSIDERED] if each.scored.error < settings.PRECISE)
    misfits = {each: on_all(each.scored.candidate).misfit for each in precise}
    return [each for each, misfit in misfits.items() if misfit <= min(misfits.values()) + settings.CLOSE]


def _by_agreement(tied: list[Entrant], agreement: Agreement, on_all: Callable[[Candidate], Scored]) -> list[Entrant]:
    """Their errors are mostly on rows that they were fitted to, so each doubling of the size must gain clearly."""

    def rated(entrant: Entrant) -> Entrant:
        model = entrant.scored.candidate
        price = settings.GAIN * math.log2(model.size) + entrant.scored.margin
        return replace(entrant, expected=agreement.misfit(model, on_all(model).error) + price)

    return sorted(map(rated, tied), key=lambda each: each.expected)


def teachers(ranked: list[Entrant]) -> list[Entrant]:
    """Linear models are many and alike, so they would outvote the others in a median."""
    return leading(each for each in ranked if not each.scored.candidate.is_linear)


def chosen(field: Field, to_teach: bool) -> Committee:
    """The leaders at the end of the race."""
    if field.task.closed_loop:  # a system that may be unstable has no free runs to take a mean of
        return Committee([min(returnable(field), key=lambda each: each.scored.loss)])
    on_all = cache(Validation(everywhere(field.data)))
    agreement = None
    if to_teach:
        members = teachers(entrants(field, on_all))
    else:
        ranked = returnable(field, on_all)
        if len(tied := _tied(ranked, on_all)) >= FEWEST:
            agreement = Agreement([each.scored.candidate for each in tied], field.data)
            ranked = _by_agreement(tied, agreement, on_all)
        members = side_by_side(leading(ranked), field.first_fold.max_order)
    floor = torch.stack([on_all(each.scored.candidate).rmse for each in members]).median(dim=0).values
    return Committee(members, floor.nan_to_num(0, 0), agreement)
