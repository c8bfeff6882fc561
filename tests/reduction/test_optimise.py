import pytest
import torch
from oracles import randn, random_feedback, random_model, random_system

import sigbilinear as sb
from sigbilinear.layers.identified import IdentifiedSystem

DT = 0.05
NOISE = randn(2000, 20, 2) / DT**0.5


@torch.no_grad()
def distance(y, other):
    return float((y - other).norm())


def both(model, order, horizon=1.0, input_scale=0.3, iterations=10, **options):
    """The truncation, and the optimised system."""
    return (
        sb.reduce(model, order, horizon, input_scale, optimise=optimise, iterations=iterations, **options)
        for optimise in (False, True)
    )


@pytest.mark.parametrize("model", [random_model(), random_system(6, sample_time=DT)])
def test_optimising_lowers_the_simulated_error_about_the_offset(model):
    scale, offset = [0.4, 0.1], [1.0, -0.5]
    u = torch.tensor(offset) + torch.tensor(scale) * NOISE
    start, best = both(model, 3, input_scale=scale, input_offset=offset)
    assert (best.order, best.A.dtype, best.sample_time) == (3, start.A.dtype, start.sample_time)
    y = model(u, DT)
    assert distance(y, best(u, DT)) < 0.8 * distance(y, start(u, DT))


@pytest.mark.filterwarnings("ignore:The expected error is too small")
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("order", [1, 4, 5])
def test_the_result_as_it_is_stored_is_never_worse_than_its_start(order, dtype):
    model = random_system().to(dtype)
    before, after = (sb.expected_error(model, small, 1.0, 0.3) for small in both(model, order, iterations=3))
    assert after <= before


def test_a_kept_constant_stays_exact():
    start, best = both(random_model(depth=2, decay=1.0, transients=False), 3, horizon=5.0)
    assert not torch.equal(best.A, start.A)
    assert best(NOISE[0], DT, return_state=True)[1][0] == 1


def test_initial_states_are_optimised_for_and_project_still_carries_them():
    model, u = random_model(), 0.3 * NOISE
    S0 = randn(model.order, 2, seed=5)
    states = S0.T.repeat(len(u) // 2, 1)
    y, projected = model(u, DT, state=states), sb.balance(model, 1.0, 0.3, initial_states=S0).project(states, 3)
    before, after = (distance(y, small(u, DT, state=projected)) for small in both(model, 3, initial_states=S0))
    assert after < 0.8 * before


def test_it_repeats_exactly_in_inference_mode_too_and_leaves_no_trace():
    model, random_state = random_system(), torch.get_rng_state()
    start, first = both(model, 3, iterations=4)
    with torch.inference_mode():
        _, second = both(random_system(), 3, iterations=4)
    assert not torch.equal(first.A, start.A)
    assert all(map(torch.equal, first.parameters(), second.parameters()))
    assert model.A.grad is None
    assert torch.equal(torch.get_rng_state(), random_state)


def test_optimising_leaves_a_stable_system_stable():
    A = torch.nn.functional.pad(random_system(4, seed=7).A.detach(), (1, 0, 1, 0))
    A[0, 1:, 1:] -= torch.eye(4)
    A[:, 1:, 0] = randn(3, 4)
    model = IdentifiedSystem(A, randn(1, 5), torch.eye(5)[0], sample_time=DT)
    start, best = both(model, 2, horizon=0.5)  # the optimum itself grows
    assert start.A[0, 1, 1] < 0 and best.A[0, 1, 1] < 0


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"expected_error": 0.06}, lambda model, small: sb.expected_error(model, small, 1.0, 0.3, input_offset=0.2)),
        (
            {"error_bound": 0.25, "energy": 0.5},
            lambda model, small: sb.error_bound(model, small, 1.0, 0.5, input_offset=0.2),
        ),
        (
            {"tol": 0.02, "check": (0.3 * NOISE[:50], DT)},
            lambda model, small: (
                distance(y := model(0.3 * NOISE[:50], DT), small(0.3 * NOISE[:50], DT)) / distance(y, 0)
            ),
        ),
    ],
    ids=["expected_error", "error_bound", "tol"],
)
def test_a_limit_picks_the_lowest_order_that_meets_it_and_optimising_lowers_that(options, error):
    model, limit = random_model(), next(iter(options.values()))
    small, best = both(model, None, iterations=8, input_offset=0.2, **options)
    lower = [sb.reduce(model, order, 1.0, 0.3, input_offset=0.2) for order in range(1, small.order)]
    assert error(model, small) <= limit < min(error(model, each) for each in lower)
    assert best.order < small.order
    assert error(model, best) <= limit


def test_a_limit_that_optimising_would_break_keeps_the_truncation():
    model, u = random_system(), torch.zeros(1, 20, 2).double()
    start, y = sb.reduce(model, 1, 1.0, 1.0, check=(u, DT)), model(u, DT).detach()
    tol = 1.0001 * float(((start(u, DT).detach() - y).square().mean((0, 1)).sqrt() / y.std((0, 1), correction=0)).max())
    assert torch.equal(sb.reduce(model, horizon=1.0, tol=tol, check=(u, DT), optimise=True, iterations=10).A, start.A)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 2, "expected_error": 0.1}, "at most one .* got order=2 and expected_error=0.1"),
        ({"error_bound": 0.1}, "error_bound and energy together"),
        ({"order": 2, "energy": 1.0}, "error_bound and energy together"),
        ({"error_bound": 0.1, "energy": -1.0}, "energy must not be negative"),
        ({"expected_error": 0.0}, "expected_error must be a finite number above zero"),
        ({"expected_error": 1e-30}, "No order meets expected_error=1e-30: the smallest .* at order 3"),
        ({"order": 2, "optimise": 100}, "optimise must be True or False"),
        ({"order": 2, "optimise": True, "iterations": 0}, "iterations must be at least 1"),
        ({"order": 2, "optimise": True, "horizon": None, "data": (NOISE, DT)}, "optimise needs a horizon"),
        ({"expected_error": 0.1, "horizon": None, "data": (NOISE, DT)}, "expected_error needs a horizon"),
        ({"order": 2, "optimise": True, "model": random_feedback(max_step=DT)}, "FeedbackSystem cannot be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sb.reduce(**{"model": random_system(3), "horizon": 1.0, **options})
