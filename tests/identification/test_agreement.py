"""Models that fit the recordings equally well are ranked by how they agree on quieter and louder input."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
import torch

from sigbilinear.arguments import runs
from sigbilinear.identification import committee, refitting
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.data import preparation
from sigbilinear.identification.data.splitting import everywhere
from sigbilinear.identification.judging.agreement import Agreement
from sigbilinear.identification.judging.validation import Validation

NOISE = 0.02


@pytest.fixture(scope="module")
def data():
    """A lag under an input of ±1. That input cannot tell u from its sign."""
    random = np.random.default_rng(0)
    u = random.permutation(np.resize([1.0, -1.0], 300)).repeat(10)
    y = scipy.signal.lfilter([0.5], [1, -0.5], u) + NOISE * random.normal(size=len(u))
    return preparation.prepare(runs.read_batches(u, y, 1.0), None, screen=False)[0]


def lag(data, share_of_sign):
    """The plant, with this share of its input replaced by the input's sign."""
    A = torch.zeros(3, 2, 2, dtype=torch.float64)
    A[:, 1] = A.new_tensor([[0, -0.5], [0.5 * (1 - share_of_sign), 0], [0.5 * share_of_sign, 0]])
    C = A.new_tensor([[-float(data.scaling.y_mean), 1.0]]) / data.scaling.y_scale
    identity, K = torch.eye(2, dtype=A.dtype), A.new_tensor([[0, 0, 1e3]])
    return Candidate(A, C, identity[0], identity, A.new_tensor([NOISE]), True, (True, False, False), K)


def test_a_model_that_fits_as_well_but_strays_on_quiet_input_is_ranked_last(data):
    on_all = Validation(everywhere(data))
    models = [lag(data, share) for share in (0.5, 0.0, 0.002, 0.004)]
    entrants = [committee.Entrant(None, 0, on_all(model), 0.0) for model in models]
    assert [each.scored.error for each in entrants] == pytest.approx([NOISE] * 4, rel=0.15)
    assert committee._tied(entrants, on_all) == entrants

    ranked = committee._by_agreement(entrants, Agreement(models, data), on_all)
    assert [each.scored.candidate for each in ranked].index(models[0]) == 3
    assert len(committee.leading(ranked)) == 3


def test_of_models_that_agree_the_smaller_is_first(data):
    on_all = Validation(everywhere(data))
    small = lag(data, 0.0)
    large = replace(small.padded(3), moments=torch.eye(5, dtype=torch.float64))
    entrants = [committee.Entrant(None, 0, on_all(model), 0.0) for model in (large, large, small)]
    ranked = committee._by_agreement(entrants, Agreement([large, large, small], data), on_all)
    assert ranked[0].scored.candidate is small


def test_only_members_that_fit_about_equally_well_are_tied(data):
    on_all = Validation(everywhere(data))
    good = lag(data, 0.0)
    entrants = [committee.Entrant(None, 0, on_all(replace(good, C=gain * good.C)), 0.0) for gain in (1, 1.001, 1.03)]
    assert committee._tied(entrants, on_all) == entrants[:2]


@pytest.mark.parametrize(("share_of_sign", "is_kept"), [(0.0, True), (0.5, False)])
def test_a_last_fit_is_kept_unless_it_strays(data, share_of_sign, is_kept):
    on_all = Validation(everywhere(data))
    leaders = committee.Committee([], agreement=Agreement([lag(data, 0.0)] * 3, data))
    old = on_all(replace(lag(data, 0.0), C=1.01 * lag(data, 0.0).C))
    new = on_all(lag(data, share_of_sign))
    assert new.error < old.error
    assert (refitting._kept(SimpleNamespace(scored=on_all), leaders, old, new) is new) == is_kept
