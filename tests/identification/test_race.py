"""The race's ranks and shares, and the committee's seats, on members whose losses are made up."""

import math
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch

from sigbilinear.identification import committee, settings, teaching
from sigbilinear.identification.candidate import STIFFEST
from sigbilinear.identification.judging.validation import Scored
from sigbilinear.identification.race.fold import Method
from sigbilinear.identification.race.member import Member
from sigbilinear.identification.race.race import Race
from sigbilinear.identification.race.recipes import Recipe
from sigbilinear.identification.race.trial import Trial
from sigbilinear.identification.starts.memo import Memo

LINEAR, CHEAP, COSTLY = (Recipe(name, name, starts=None) for name in ("linear", "cheap", "costly"))


def scored(loss, order=3, is_linear=True, escapes=False, sampled=True, size=10):
    model = SimpleNamespace(order=order, is_linear=is_linear, sampled=sampled, size=size)
    margin = escapes * settings.ESCAPE_MARGIN
    error = math.exp(loss - margin)
    return SimpleNamespace(
        loss=loss,
        margin=margin,
        error=error,
        is_at_noise_floor=error < settings.PRECISE,
        candidate=model,
        escapes=escapes,
        criterion=None,
    )


def race_of(losses, at_work=(), allowed=(LINEAR, CHEAP, COSTLY)):
    """`losses` has, for each recipe, those of its members in the order in which they entered."""
    race = Race.__new__(Race)
    race.recipes, race.allowed, race.folds = list(losses), list(allowed), [None] * 4
    race.members = {
        (recipe, number): SimpleNamespace(
            best=scored(loss, is_linear=recipe is LINEAR, size=0),
            best_fitting=scored(loss),
            is_finished=(recipe, number) not in at_work,
        )
        for recipe, own in losses.items()
        for number, loss in enumerate(own)
    }
    return race


def seats(race, on_all=None):
    field = SimpleNamespace(race=race, given=None, data=SimpleNamespace(y=torch.ones(100)))
    ranked = committee.entrants(field, on_all)
    return [(each.recipe, each.fold) for each in committee.leading(ranked)]


def test_a_recipe_is_not_ranked_ahead_for_having_met_only_the_easy_fold():
    hardness = [0.0, 1.0, 2.0, 0.5]
    race = race_of({LINEAR: hardness, CHEAP: [-0.6 + each for each in hardness], COSTLY: [-0.4]})
    of_recipe, of_fold = race.effects()
    assert list(of_recipe) == [CHEAP, COSTLY, LINEAR]
    assert list(of_recipe.values()) == pytest.approx([-0.6, -0.4, 0.0])
    assert of_fold == pytest.approx(hardness)


def test_a_member_at_work_does_not_count_against_its_recipe():
    race = race_of({LINEAR: [0.0] * 4, COSTLY: [-1.0, -0.3]}, at_work=[(COSTLY, 1)])
    assert race.effects()[0][COSTLY] == pytest.approx(-1)


def test_a_member_that_was_lucky_on_its_fold_gets_no_seat():
    race = race_of({LINEAR: [0.0] * 4, COSTLY: [-1.5, -1.0]})
    lucky = race.members[COSTLY, 0].best.candidate
    assert seats(race) == [(COSTLY, 0), (COSTLY, 1)]
    assert seats(race, lambda model: SimpleNamespace(misfit=1.0 if model is lucky else -1.0)) == [(COSTLY, 1)]


def test_a_model_that_stayed_linear_does_not_sit_on_the_merit_of_its_recipe():
    race = race_of({LINEAR: [0.0] * 4, COSTLY: [-1.0, -1.0, -1.0, 0.0]})
    race.members[COSTLY, 3].best = scored(-0.01)
    assert seats(race) == [(COSTLY, 0), (COSTLY, 1), (COSTLY, 2)]


def test_a_recipe_that_overflows_comes_last():
    assert race_of({LINEAR: [0.0], CHEAP: [math.inf], COSTLY: [-0.1]}).ranking() == [COSTLY, LINEAR, CHEAP]


def test_the_leader_gets_most_work_and_so_does_the_best_recipe_that_may_be_returned():
    losses = {LINEAR: [0.0, 0.0], CHEAP: [-0.5], COSTLY: [-1.0]}
    at_work = [(LINEAR, 1), (CHEAP, 0), (COSTLY, 0)]
    shares = race_of(losses, at_work)._shares()
    assert sum(shares.values()) == pytest.approx(1)
    assert shares[COSTLY, 0] > shares[CHEAP, 0] > shares[LINEAR, 1] > 0
    shares = race_of(losses, at_work, allowed=[LINEAR, CHEAP])._shares()
    assert shares[COSTLY, 0] == shares[CHEAP, 0] > shares[LINEAR, 1]


def test_a_recipe_that_has_had_many_members_makes_way_for_one_that_is_still_on_its_first():
    race = race_of({LINEAR: [0.0] * 12, CHEAP: [-1.0] * 6, COSTLY: [-0.5]}, at_work=[(CHEAP, 5), (COSTLY, 0)])
    assert race._shares()[COSTLY, 0] > race._shares()[CHEAP, 5]


@pytest.mark.parametrize(("size", "first"), [(10, COSTLY), (100, LINEAR)])
def test_a_nonlinear_model_with_a_parameter_for_each_value_must_win_clearly(size, first):
    race = race_of({LINEAR: [0.0], COSTLY: [0.0]})
    race.members[COSTLY, 0].best = scored(-settings.SIZE_MARGIN / 2, is_linear=False, size=size)
    assert seats(race)[0] == (first, 0)


def test_a_mean_takes_in_no_model_with_a_risk_that_the_first_has_not_nor_one_that_does_not_fit():
    others = {"is_linear": False}, {"escapes": True}, {"sampled": False}, {"order": 9}, {"order": 8}
    near = [SimpleNamespace(scored=scored(0.0, **options)) for options in ({}, *others)]
    assert committee.side_by_side(near, max_order=10) == [near[0], near[-1]]


@pytest.mark.parametrize(("escapes", "count"), [(False, 2), (True, 1)])
def test_a_poor_fit_gets_no_seat_for_being_bounded_beside_a_leader_that_is_not(escapes, count):
    race = race_of({LINEAR: [0.0], COSTLY: [-0.8 * settings.NEAR]})
    race.members[COSTLY, 0].best = scored(-0.8 * settings.NEAR, is_linear=False, escapes=escapes, size=0)
    assert seats(race) == [(COSTLY, 0), (LINEAR, 0)][:count]


@pytest.mark.parametrize(
    ("feedback", "members", "lead", "share"),
    [
        (False, 4, 1.0, settings.TO_CHANGE_FORM),
        (False, 4, 0.1, 0.0),
        (True, 4, 1.0, 0.0),
        (True, 8, 1.0, settings.TO_FOLLOW),
        (True, 8, 5.0, 0.0),  # at the noise floor
    ],
)
def test_a_student_is_taught_only_where_the_leaders_cannot_be_averaged(feedback, members, lead, share):
    losses = {LINEAR: [0.0] * 4, COSTLY: [-lead - number / 1000 for number in range(members)]}
    race = race_of(losses, allowed=[LINEAR, COSTLY][: 1 + feedback])
    field = SimpleNamespace(
        race=race,
        given=None,
        data=SimpleNamespace(u=torch.ones(100, 1), y=torch.ones(100)),
        task=SimpleNamespace(feedback=feedback, given=None, max_order=40, closed_loop=False),
    )
    assert teaching.share(field) == share


def test_work_is_shared_out_before_any_member_has_a_model():
    race = race_of({CHEAP: [0.0], COSTLY: [0.0]}, at_work=[(CHEAP, 0), (COSTLY, 0)])
    for member in race.members.values():
        member.best = member.best_fitting = None
    assert race.ranking() == []
    assert list(race._shares()) == [(CHEAP, 0), (COSTLY, 0)]


@pytest.mark.parametrize("is_admitted", [True, False])
def test_a_fit_that_keeps_gaining_ends_if_none_of_its_models_may_be_returned(is_admitted):
    def with_error(model, error):
        return Scored(model, torch.tensor([error]), torch.ones(1))

    errors = (0.9**step for step in range(1, 100))
    optimiser = SimpleNamespace(step=lambda gaining: "a model", ridge=1.0, settled=False)
    fold = SimpleNamespace(
        optimiser=lambda *_: optimiser,
        scored=lambda model: with_error(model, next(errors)),
        admitted=lambda scored: scored if is_admitted else None,
    )
    trial = Trial(fold, with_error("the parent", 1.0), "a start", Method(), None)
    for _ in range(3 * settings.PATIENCE):
        trial.step()
    assert trial.is_over != is_admitted


@pytest.mark.parametrize(("stiffness", "is_fitted"), [(STIFFEST / 2, True), (2 * STIFFEST, False)])
def test_a_model_that_grew_too_stiff_to_run_quickly_is_not_fitted(stiffness, is_fitted):
    model = SimpleNamespace(A=[None], order=3, shape=(3, 0), is_linear=True, stiffness=stiffness)
    start = Scored(model, torch.ones(1), torch.ones(1))
    recipe = Recipe("growing", "refined", lambda *_: iter([[start]]), growths=(lambda model, *_: model,))
    fold = SimpleNamespace(max_order=9, horizons=[50], admitted=lambda _: None, optimiser=Mock())
    member = Member(recipe, fold, [], 0, None, Memo())
    for _ in range(3):  # the starts, their end, and the first fit
        member.step()
    assert fold.optimiser.called == is_fitted
