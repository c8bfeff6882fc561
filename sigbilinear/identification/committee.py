"""The committee: the members that lead out of fold. Its prediction is their median."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import islice

import torch
from torch import Tensor

from sigbilinear.identification import settings
from sigbilinear.identification.data.splitting import everywhere
from sigbilinear.identification.entry import Field
from sigbilinear.identification.judging.validation import Scored, Validation, simplest
from sigbilinear.identification.race.recipes import Recipe


@dataclass(frozen=True, eq=False)
class Entrant:
    """A member's best model, scored on the rows that its fold held out, and the loss that is `expected` of it."""

    recipe: Recipe
    fold: int
    scored: Scored
    expected: float


@dataclass(frozen=True)
class Committee:
    """`floor` (p,) is a typical member's error on all the data. The error on new data is unlikely to be lower."""

    members: list[Entrant]
    floor: Tensor | None = None

    def rmse_on(self, fold: int) -> Tensor | None:
        errors = [each.scored.rmse for each in self.members if each.fold == fold]
        return torch.stack(errors).quantile(0.5, dim=0) if errors else None

    @property
    def rmse(self) -> Tensor:
        """(p,): a typical member's error on the fold that it has not seen."""
        errors = [self.rmse_on(fold) for fold in sorted({each.fold for each in self.members})]
        held_out = torch.stack([each for each in errors if each is not None]).mean(dim=0)
        return held_out if self.floor is None else held_out.maximum(self.floor)


def entrants(field: Field) -> list[Entrant]:
    """The best first. A member's own loss is partly chance, so it is shrunk towards that of its recipe.

    One that is still at work may be behind for that reason, and not by chance.
    A member that found nothing still has the model that it started from, which enters once.
    A system that is refined stands alone, until a member has a model.
    """
    race, found = field.race, dict[tuple[int, float], Entrant]()
    of_recipe, of_fold = race.effects()
    for (recipe, number), member in race.members.items():
        if (model := member.best) and recipe in of_recipe and (field.given is None or recipe in race.allowed):
            fold = number % len(race.folds)
            own = model.loss - of_fold[fold]
            expected = settings.OWN_WEIGHT * own + (1 - settings.OWN_WEIGHT) * of_recipe[recipe]
            expected = expected if member.is_finished else max(own, expected)
            found.setdefault((fold, model.loss), Entrant(recipe, fold, model, expected))
    if field.given is not None and not found:
        return [Entrant(race.allowed[0], 0, field.given, field.given.loss)]
    return sorted(found.values(), key=lambda each: each.expected)


def leading(ranked: Iterable[Entrant]) -> list[Entrant]:
    """The first, and those that are close behind it.

    A cheap recipe has many members. So that they cannot outvote a better one's, none has more seats than the first's.
    """
    near: list[Entrant] = []
    for entrant in islice(ranked, settings.MOST_MEMBERS):
        if near and entrant.expected > near[0].expected + settings.NEAR:
            break
        near.append(entrant)
    recipes = [each.recipe for each in near]
    return [each for i, each in enumerate(near) if recipes[:i].count(each.recipe) < recipes.count(recipes[0])]


def chosen(field: Field) -> Committee:
    """The leaders among those that also hold on all the data: there none may be far behind the first linear model."""
    ranked = entrants(field)
    if field.task.closed_loop:  # a system that may be unstable has no free runs to take a median of
        return Committee(ranked[:1])
    on_all = cache(Validation(everywhere(field.data)))
    limit = on_all((field.given or simplest(field.race.first.found)).candidate).loss + settings.NEAR
    members = leading(each for each in ranked if on_all(each.scored.candidate).loss <= limit) or ranked[:1]
    floor = torch.stack([on_all(each.scored.candidate).rmse for each in members]).median(dim=0).values
    return Committee(members, floor.nan_to_num(0, 0))
