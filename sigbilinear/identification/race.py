"""The race: rounds of work, of which most goes to the recipes that lead out of fold."""

import math
from collections.abc import Callable
from statistics import fmean

import numpy as np

from sigbilinear.identification import settings, workers
from sigbilinear.identification.budget import Budget
from sigbilinear.identification.fold import Fold
from sigbilinear.identification.member import Member
from sigbilinear.identification.recipes import Recipe

Place = tuple[Recipe, int]  # a recipe, and the number of a fold
_WORST = 1e9  # for a loss that is infinite


def rounds(
    members: dict[Place, Member],
    shares: Callable[[], dict[Place, float]],
    reserve: Callable[[], float],
    budget: Budget,
    n_jobs: int | None,
) -> None:
    """Give the members their `shares` of round after round, until there are none or only the `reserve` is left."""
    while due := shares():
        work = min(settings.ROUND_LIMITS[1], max(settings.ROUND_LIMITS[0], settings.ROUND * budget.spent))
        # Rounds shrink towards the end, so that little of the budget is left over.
        options = (work / parts for parts in (1, 2, 4))
        if not (work := next((each for each in options if budget.reaches((budget.spent + each) / (1 - reserve()))), 0)):
            return
        for place, share in due.items():
            members[place].credit += work * share / sum(due.values())
        # The longest turns go first, so that workers finish together. One that is not worth its journey waits.
        places = sorted(due, key=lambda place: -members[place].credit)
        places = [place for place in places if members[place].credit > work / (4 * len(due))]
        turns = workers.worked([members[place] for place in places], work, n_jobs, budget)
        members.update(zip(places, turns, strict=True))


def evened(shares: dict[Place, float]) -> dict[Place, float]:
    """With no share above all the others together, so that two workers are both busy. Those may be far behind."""
    *others, largest = sorted(shares.values()) or [0.0]
    return {place: min(share, sum(others) or largest) for place, share in shares.items()}


def weight(regret: float, rank: int) -> float:
    """Of one that is so far behind the leader's loss. Successive halving, too, gives work in proportion to 1 / rank."""
    return math.exp(-settings.GREED * min(regret, settings.MOST_REGRET)) / rank


class Race:
    """The first recipe is the linear one, from whose models the others start. They are heard in their order.

    Models of those that are `allowed` may be returned.
    """

    def __init__(
        self, recipes: list[Recipe], allowed: list[Recipe], folds: list[Fold], first: Member, seed: int
    ) -> None:
        self.recipes, self.allowed, self.folds, self._seed = recipes, allowed, folds, seed
        self.members: dict[Place, Member] = {(recipes[0], 0): first}
        self._hearing = min(settings.HEARING[1], settings.HEARING[0] * folds[0].data.fitted_rows)
        self._dues: dict[Recipe, float] = {}  # the work that a recipe's first member had when a second entered

    @property
    def first(self) -> Member:
        """The linear member on the first fold."""
        return self.members[self.recipes[0], 0]

    @property
    def luck(self) -> float:
        return self.first.fold.luck

    @property
    def _lowest_loss(self) -> float:
        """On the first fold."""
        return min(member.loss for (_, k), member in self.members.items() if k == 0)

    def _entered(self, recipe: Recipe) -> dict[int, Member]:
        return {k: self.members[recipe, k] for k in range(len(self.folds)) if (recipe, k) in self.members}

    def team(self, recipe: Recipe) -> dict[int, Member]:
        """By fold, the recipe's members that have a model, and have had enough work to be compared with the first."""
        fair = 0.0 if recipe == self.recipes[0] else self._dues.get(recipe, 0.0) / 2
        members = self._entered(recipe).items()
        return {k: member for k, member in members if member.best and (member.is_finished or member.spent >= fair)}

    def regrets(self) -> dict[Recipe, float]:
        """How far each recipe's loss is behind the leader's. The leader is first.

        Recipes have entered different folds, so each is compared, on its own, with the best of those that entered most.
        """
        losses = {}
        for recipe in self.recipes:
            luck = 0.0 if recipe.stage == "linear" else self.luck  # it was chosen from many more
            if team := self.team(recipe):
                losses[recipe] = {k: min(member.loss, _WORST) + luck for k, member in team.items()}
        others = [each for recipe, each in losses.items() if recipe.stage != "linear"]
        widest = min(others or losses.values(), key=lambda each: (-len(each), fmean(each.values())))
        behind = {
            recipe: fmean([loss - widest[k] for k, loss in each.items() if k in widest] or [_WORST])
            for recipe, each in losses.items()
        }
        return {recipe: behind[recipe] - min(behind.values()) for recipe in sorted(behind, key=behind.__getitem__)}

    def _place(self, recipe: Recipe, k: int) -> Place:
        """Where work for a recipe on a fold goes: to its member, once that fold has fitted linear models."""
        first, linear = self.recipes[0], self.members.get((self.recipes[0], k))
        if recipe != first and not (linear and linear.has_opened):
            return self._place(first, k)
        if (recipe, k) not in self.members:
            source = linear or self.members[first, 0]
            random = np.random.default_rng([self._seed, k, *recipe.name.encode()])
            fold = linear.fold if linear else self.folds[k]
            self.members[recipe, k] = Member(recipe, fold, list(source.found), random)
            if k > 0 and (recipe, 0) in self.members:
                self._dues.setdefault(recipe, self.members[recipe, 0].spent)
        return recipe, k

    def _next_folds(self, recipe: Recipe) -> list[int]:
        """The folds on which a recipe works next."""
        entered, due = self._entered(recipe), self._dues.get(recipe, self.first.opening_cost)
        going = {k: member for k, member in entered.items() if not member.is_finished}
        if recipe == self.recipes[0]:
            starting = [k for k, member in going.items() if not member.has_opened]
        else:
            starting = [k for k, member in going.items() if member.is_new or member.spent < due]
        if starting or not entered:
            return starting or [0]
        if gaining := [k for k, member in going.items() if member.gains_alone]:
            # Where nothing overfits, the folds differ only in their luck with the start.
            is_varied = any(entered[k].overfits for k in gaining)
            return gaining if is_varied else [min(gaining, key=lambda k: entered[k].loss)]
        if list(going) == [0] and entered[0].loss > self._lowest_loss + settings.HOPEFUL * self.luck:
            return [0]  # more folds would not make up for so much
        new = [k for k in range(len(self.folds)) if k not in entered]
        opened = [k for k in new if (self.recipes[0], k) in self.members]
        return opened[:2] or new[:1] or list(going)

    def _spent(self, recipe: Recipe) -> float:
        return sum(member.spent for member in self._entered(recipe).values())

    def _is_heard(self, recipe: Recipe) -> bool:
        """The hearing grows with the race, so that a slow starter gets its turn. Continuous time takes more work."""
        hearing = max(self._hearing, settings.HEARING_SHARE * sum(each.spent for each in self.members.values()))
        hearing *= 1 if recipe.sampled or not self.recipes[0].sampled else 2
        return self._spent(recipe) >= hearing and not self.members[recipe, 0].is_new

    def nearest_allowed(self) -> Recipe:
        return next((recipe for recipe in self.regrets() if recipe in self.allowed), self.allowed[0])

    def lacks_work(self, recipe: Recipe) -> bool:
        """Whether it is held back by the work that it has had, and not by the data. It then needs no teacher."""
        team = self.team(recipe).values()
        if not (team and self._is_heard(recipe)):
            return True
        is_near = self.regrets()[recipe] < settings.MOST_REGRET / 2
        return any(not member.overfits and (is_near or member.gains_alone) for member in team)

    def _prospects(self) -> dict[Recipe, float]:
        """For the recipes that can go on, how far they may still be behind after twice the work. The best is first."""
        regrets, prospects = self.regrets(), {}
        nearest = self.nearest_allowed()
        for recipe in filter(self._next_folds, self.recipes):
            gains, behind = [member.gain for member in self.team(recipe).values()], regrets.get(recipe, 0.0)
            if not (gains and self._is_heard(recipe)):
                # Only its place in the table counts yet, and a start that is worse than the others'.
                behind = max(0.0, behind - regrets[self.recipes[0]] - self.luck)
                alike = [each for each in self.recipes if (each in self.allowed) == (recipe in self.allowed)]
                behind += settings.GAIN * alike.index(recipe)
            elif recipe == nearest and recipe.stage != "linear":
                behind = 0.0
            else:
                behind = max(behind / 10, behind - fmean(gains))
            has_less_use = recipe.stage == "linear" or (recipe not in self.allowed and self.lacks_work(nearest))
            prospects[recipe] = behind + settings.HANDICAP * has_less_use
        return dict(sorted(prospects.items(), key=lambda item: item[1]))

    def shares(self) -> dict[Place, float]:
        """Of the next round. It goes to the recipes that have had less of all the work than their weights ask for."""
        if any(member.is_exact for recipe in self.allowed for member in self.team(recipe).values()):
            return {}
        weights = {
            recipe: weight(behind, rank) for rank, (recipe, behind) in enumerate(self._prospects().items(), start=1)
        }
        total = (1 + settings.ROUND) * sum(map(self._spent, weights)) + settings.ROUND_LIMITS[0]
        shares: dict[Place, float] = {}
        for recipe, share in weights.items():
            lack = total * share / sum(weights.values()) - self._spent(recipe)
            for k in (folds := self._next_folds(recipe) if lack > 0 else []):
                place = self._place(recipe, k)
                shares[place] = shares.get(place, 0.0) + lack / len(folds)
        return evened(shares)
