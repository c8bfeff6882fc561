"""The committee: the members of the recipes that lead. Its prediction is their median."""

from collections.abc import Container
from dataclasses import dataclass
from statistics import median_low

import torch
from torch import Tensor

from sigbilinear.identification import settings
from sigbilinear.identification.data.splitting import everywhere
from sigbilinear.identification.entry import Field
from sigbilinear.identification.judging.validation import Scored, Validation, best, simplest
from sigbilinear.identification.recipes import Recipe


@dataclass(frozen=True, eq=False)
class Seat:
    recipe: Recipe
    fold: int
    scored: Scored


@dataclass(frozen=True)
class Committee:
    """`seats` has each fold's member of the leading recipe first, and then those of the next.

    `floor` (p,) is a typical member's error on all the data. The error on new data is unlikely to be lower.
    """

    seats: list[Seat]
    floor: Tensor | None = None

    def is_one_of(self, recipes: list[Recipe]) -> bool:
        """Whether it is a single member, of one of these recipes."""
        return len(self.seats) == 1 and self.seats[0].recipe in recipes

    def rmse_on(self, fold: int) -> Tensor | None:
        errors = [seat.scored.rmse for seat in self.seats if seat.fold == fold]
        return torch.stack(errors).quantile(0.5, dim=0) if errors else None

    @property
    def rmse(self) -> Tensor:
        """(p,): a typical member's error on the fold that it has not seen."""
        errors = [self.rmse_on(fold) for fold in sorted({seat.fold for seat in self.seats})]
        held_out = torch.stack([each for each in errors if each is not None]).mean(dim=0)
        return held_out if self.floor is None else held_out.maximum(self.floor)


def leading(field: Field, barred: Container[Recipe] = ()) -> Committee:
    """Of the recipes that are not barred. A system that is refined is its own committee, until a member has a model."""
    race = field.race
    regrets = {
        recipe: regret for recipe, regret in race.regrets().items() if field.given is None or recipe in race.allowed
    }
    regrets = {recipe: regret for recipe, regret in regrets.items() if recipe not in barred}
    if not regrets and field.given is not None:
        return Committee([Seat(race.allowed[0], 0, field.given)])
    limit = min(regrets.values(), default=0.0) + settings.WITHIN * race.luck
    seats: list[Seat] = []
    for recipe in (recipe for recipe, regret in regrets.items() if regret <= limit):
        for fold, member in race.team(recipe).items():
            taken = [seat.scored.rmse for seat in seats if seat.fold == fold]
            # A member that found nothing still has the linear model that it started from.
            if member.best and len(taken) < settings.SEATS and not any(map(member.best.rmse.equal, taken)):
                seats.append(Seat(recipe, fold, member.best))
    return Committee(seats)


def _surest(field: Field, validation: Validation) -> tuple[float, Seat] | None:
    """Of each fold's best member, the one whose worse loss, of that held out and that on all the data, is lowest."""
    race, winners = field.race, dict[int, Seat]()
    for recipe in race.recipes if field.given is None else race.allowed:
        for fold, member in race.team(recipe).items():
            if member.best and (fold not in winners or member.loss < winners[fold].scored.loss):
                winners[fold] = Seat(recipe, fold, member.best)
    bounds = [(max(seat.scored.loss, validation(seat.scored.candidate).loss), seat) for seat in winners.values()]
    return min(bounds, key=lambda pair: pair[0], default=None)


def seated(field: Field) -> Committee:
    """The leaders that also hold on all the data. Folds differ, so only there can members be compared.

    One that is far behind the others had a poor start. If all do worse than the linear model, the next recipes sit.
    """
    leaders, race, barred = leading(field), field.race, set[Recipe]()
    if field.task.closed_loop:
        return leaders
    validation, margin = Validation(everywhere(field.data)), max(settings.OUTCAST[0], settings.OUTCAST[1] * race.luck)
    plain = validation(simplest(race.first.found).candidate).loss + settings.OUTCAST[0]
    while True:
        scores = {seat: validation(seat.scored.candidate) for seat in leaders.seats}
        lowest, failing = best(scores.values()).loss, {seat.recipe for seat in scores if seat.recipe.stage != "linear"}
        if lowest <= plain or not failing or field.given is not None:
            break
        barred |= failing
        leaders = leading(field, barred)
    # One that overfits is far ahead on the rows that it has seen, which is no reason to leave the others out.
    limit = max(lowest + margin, median_low(seat.scored.loss for seat in scores) + settings.OUTCAST[0])
    # Where little overfits, members differ by their luck with the start, and the best may be of a recipe that trails.
    if (surest := _surest(field, validation)) and surest[0] + margin < lowest:
        return Committee([surest[1]], validation(surest[1].scored.candidate).rmse)
    seats = [seat for seat, scored in scores.items() if scored.loss <= limit]
    floor = torch.stack([scores[seat].rmse for seat in seats]).median(dim=0).values
    return Committee(seats, floor.nan_to_num(0, 0))
