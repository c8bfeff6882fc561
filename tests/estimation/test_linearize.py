import control
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
import torch
from matplotlib.figure import Figure
from oracles import feedback_slope, randn, random_feedback, random_model

import sigbilinear as sb
from sigbilinear.estimation.domain import Domain
from sigbilinear.layers.identified import IdentifiedFeedbackSystem, IdentifiedSystem

pytestmark = pytest.mark.filterwarnings("error")


def tank(drain=2.0, valve=0.5, kind=sb.BilinearSystem, **options):
    """x' = u − (drain + valve · u) x and y = 1 + 3 x, after the constant state."""
    A = np.array([[[0, 0], [0, -drain]], [[0, 0], [1, -valve]]])
    return kind(A, np.array([[1.0, 3.0]]), np.array([1.0, 0.0]), **options)


def plant(**options):
    """A stable system of two inputs and outputs, with a constant first state."""
    A = 0.3 * randn(3, 5, 5)
    A[0] -= 2 * torch.eye(5)
    A[:, 0] = 0
    return sb.BilinearSystem(A, randn(2, 5, seed=1), torch.eye(5)[0], **options)


def feedback_plant(**options):
    system = random_feedback(**options)
    with torch.no_grad():
        system.A[:, 0], system.s0[0] = 0, 1
    return system


def first_order(drain, push, gain=1.0, rectifying=0, kind=sb.FeedbackSystem):
    """x' = u − drain · x + push · φ(gain · x) and y = x."""
    A = np.zeros((3, 2, 2))
    A[0, 1, 1], A[1, 1, 0], A[2, 1, 0] = -drain, 1, push
    return kind(A, [[0, 1]], [1, 0], [[0, gain]], [[0]], [0], rectifying=rectifying, max_step=0.01)


def in_basis(system, T):
    A, C, s0 = (part.detach() for part in (system.A, system.C, system.s0))
    return sb.BilinearSystem(T @ A @ T.inverse(), C @ T.inverse(), T @ s0)


def response(linear, s=0.7j):
    return linear.C @ np.linalg.solve(s * np.eye(len(linear.A)) - linear.A, linear.B) + linear.D


@pytest.mark.parametrize("u0", [2, 2.0, [2.0], np.float64(2), torch.tensor(2.0), torch.tensor([[2]])], ids=repr)
def test_a_tank_by_hand(u0):
    linear, (output, state) = tank().linearize(u0), tank().operating_point(u0)
    assert isinstance(linear, scipy.signal.StateSpace)
    assert linear.dt is None
    np.testing.assert_allclose(np.ravel([linear.A, linear.B, linear.C, linear.D]), [-3, 2 / 3, 3, 0])
    np.testing.assert_allclose([*output, *state], [3, 1, 2 / 3])


def test_an_unstable_rest_state_is_an_operating_point():
    np.testing.assert_allclose(tank(drain=-3).operating_point(2)[1], [1, -1])
    linear = tank(drain=-3).linearize(2)
    np.testing.assert_allclose([linear.A.item(), linear.B.item()], [2, 1.5])
    linear = first_order(drain=-1, push=2).linearize(0)
    np.testing.assert_allclose(linear.A, [[3]])


@pytest.mark.parametrize(
    "system",
    [plant(), plant(sample_time=0.1), feedback_plant(max_step=0.01), feedback_plant(sample_time=0.1)],
    ids=["continuous", "sampled", "feedback", "sampled feedback"],
)
@torch.no_grad()
def test_small_signals_follow_it_one_sample_later(system):
    u0, wiggle = torch.tensor([0.4, -0.3], dtype=torch.float64), 1e-6 * randn(40, 2)
    output, state = system.operating_point(u0)
    np.testing.assert_allclose(system(u0.expand(2000, 2), 0.1)[-1], output, atol=1e-10)
    linear = system.linearize(u0)
    assert (linear.A.shape, linear.dt) == ((4, 4), system.sample_time)
    _, y, _ = scipy.signal.dlsim(linear if linear.dt else linear.to_discrete(0.1), wiggle.numpy())
    deviation = system(u0 + wiggle, 0.1, state) - output
    np.testing.assert_allclose(y[1:], deviation[:-1], atol=1e-4 * abs(y).max())


def test_python_control_draws_the_response_to_a_small_sine():
    system, omega, dt = plant(), 2 * np.pi / 4, 0.002
    linear, (output, state) = system.linearize([0.4, -0.3]), system.operating_point([0.4, -0.3])
    responses = control.frequency_response(control.ss(linear.A, linear.B, linear.C, linear.D)[0, 0], [omega, 10])
    ends = dt * np.arange(1, 8001)
    u = np.array([0.4, -0.3]) + 1e-4 * np.outer(np.cos(omega * (ends - dt / 2)), [1, 0])
    y = (system(u, dt, state) - output)[:, 0].detach().numpy()
    measured = 2e4 * np.mean((y * np.exp(-1j * omega * ends))[-2000:])

    axes = Figure().subplots(2, 1, squeeze=False)
    control.bode_plot(responses, ax=axes, dB=False, deg=False)
    gain, phase = (ax.lines[0].get_ydata()[0] for ax in axes[:, 0])
    np.testing.assert_allclose(gain * np.exp(1j * phase), measured, rtol=1e-3)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
@pytest.mark.parametrize(
    "T",
    [torch.eye(5).roll(2, 0), torch.diag(torch.tensor([7, 1e-9, 1, 1e9, 1])), randn(5, 5, seed=3)],
    ids=["constant third", "units", "constant mixed in"],
)
def test_the_basis_does_not_matter(T, dtype, tolerance):
    other = in_basis(plant(), T.double()).to(dtype)
    linear, output = other.linearize([0.4, -0.3]), other.operating_point([0.4, -0.3])[0]
    assert (linear.A.shape, linear.A.dtype, output.dtype) == ((4, 4), np.float64, dtype)
    np.testing.assert_allclose(response(linear), response(plant().linearize([0.4, -0.3])), atol=tolerance)
    np.testing.assert_allclose(output, plant().operating_point([0.4, -0.3])[0], atol=tolerance)


def test_two_conserved_totals():
    """Two pairs of vessels. In each, x₀ flows to x₁ at the rate u and back at the rate 1."""
    pair = np.array([[[0, 1], [0, -1]], [[-1, 0], [1, 0]]], float)
    system = sb.BilinearSystem(np.kron(np.eye(2), pair), [[0, 1, 0, 0], [0, 0, 0, 1]], [4, 0, 0, 8])
    np.testing.assert_allclose(system.operating_point(3)[1], [1, 3, 2, 6])
    np.testing.assert_allclose(response(system.linearize(3)), np.array([[1], [2]]) / (0.7j + 4))


def test_a_slow_state_in_float32_is_neither_a_constant_nor_an_integrator():
    A = torch.zeros(2, 3, 3)
    A[0, 1, 1], A[0, 2, 1], A[0, 2, 2], A[1, 1, 0] = -1e6, 1e-6, -1e-6, 1e6
    system = sb.BilinearSystem(A, [[0, 0, 1]], [1, 0, 0])
    np.testing.assert_allclose(system.operating_point(5)[1], [1, 5, 5], rtol=1e-6)


def test_a_system_that_is_only_its_constant():
    system = sb.BilinearSystem(np.zeros((2, 1, 1)), [[3]], [1])
    assert system.operating_point(1)[0] == 3
    assert system.linearize(1).A.shape == (0, 0)


@pytest.mark.parametrize("u0", [0, 1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("T", [torch.eye(3), randn(3, 3)], ids=["plain", "mixed"])
def test_an_integrator_needs_a_state(T, dtype, u0):
    A = torch.zeros(2, 3, 3, dtype=torch.float64)
    A[0, 1, 1], A[0, 2, 1], A[1, 1, 0] = -2, 1, 1
    motor = in_basis(sb.BilinearSystem(A, [[0, 0, 1]], [1, 0, 0]), T.double()).to(dtype)
    with pytest.raises(ValueError, match=r"No isolated rest state.*integrator.*state="):
        motor.linearize(u0)
    np.testing.assert_allclose(response(motor.linearize(u0, state=motor.s0)), [[1 / (0.7j * (0.7j + 2))]], rtol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("order", [3, 6, 8])
def test_a_reduced_signature_needs_a_state(order, dtype):
    small = sb.reduce(random_model(), order=order, horizon=1.0).to(dtype)
    with pytest.raises(ValueError, match="pass state="):
        small.linearize([0.1, 0.2])
    linear, small = small.linearize([0.1, 0.2], state=small.s0), small.double()
    u = torch.tensor([0.1, 0.2], dtype=torch.float64) + torch.tensor([[0, 0], [1, 0], [0, 1]])
    y = small.step(u, 1e-7)[0].detach()
    np.testing.assert_allclose(linear.C @ linear.B, (y[1:] - y[0]).T / 1e-7, rtol=1e-3)


def test_a_reduction_without_its_constant_names_the_option():
    with pytest.raises(ValueError, match=r"no constant state.*keep_constant=True"):
        sb.reduce(plant(), order=3, horizon=5.0, input_scale=0.2).linearize([0.4, -0.3])
    small = sb.reduce(plant(), order=5, horizon=5.0, input_scale=0.2, keep_constant=True)
    np.testing.assert_allclose(response(small.linearize([0.4, -0.3])), response(plant().linearize([0.4, -0.3])))


def test_feedback_can_rest_without_a_constant():
    """A population, x' = (u − φ(x)) x."""
    system = sb.FeedbackSystem(np.array([[[0.0]], [[1]], [[-1]]]), [[1]], [0.1], [[1]], [[0]], [0], max_step=0.1)
    linear = system.linearize(0.6)
    np.testing.assert_allclose([linear.A.item(), linear.B.item()], [-0.75 * 0.8**3, 0.75])


def test_friction_holds_a_weak_push_only():
    mass = first_order(drain=0, push=-0.5, gain=20)
    np.testing.assert_allclose(mass.operating_point(0.3)[0], [0.75 / 20])
    np.testing.assert_allclose(mass.linearize(0.3).A, [[-10 * 0.8**3]])
    for u0 in 0.5, 0.6:
        with pytest.raises(ValueError, match="No isolated rest state"):
            mass.linearize(u0)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_switch_has_three_rest_states_and_near_chooses(unit):
    switch = first_order(drain=1, push=2 * unit, gain=1 / unit)
    with pytest.raises(ValueError, match=r"several.*-1.732.*\(stable\).*\(unstable\).*1.732.*\(stable\).*near="):
        switch.linearize(0)
    for near, rest, pole in (-3, -(3**0.5), -0.75), (0.1, 0, 1), (2, 3**0.5, -0.75):
        output, state = switch.operating_point(0, near=[1, near * unit])
        np.testing.assert_allclose(output / unit, [rest], atol=1e-12)
        np.testing.assert_allclose(switch.linearize(0, state).A, [[pole]])
    only = scipy.optimize.brentq(lambda x: feedback_slope(switch, [1, x * unit], [3 * unit])[1] / unit, 0, 10)
    np.testing.assert_allclose(switch.operating_point(3 * unit)[0] / unit, [only])


def test_the_only_stable_rest_state_is_taken_with_a_warning():
    drag = first_order(drain=0, push=-1, rectifying=1)
    with pytest.warns(UserWarning, match=r"-0.75\] \(unstable\), \[0.75\] \(stable\). The stable one"):
        np.testing.assert_allclose(drag.linearize(0.25).A, [[-0.6]])


def test_an_identified_system_reads_rows_by_name_and_knows_its_range():
    plain = plant()
    system = IdentifiedSystem(plain.A, plain.C, plain.s0)
    system.input_names = "valve", "heater"
    system.domain = Domain(input_names=system.input_names or (), input_range=((0.0, 1.0), (-1.0, 1.0)))
    table = pd.DataFrame({"note": ["a", "b"], "heater": [-0.3, 2.0], "valve": [0.4, 0.4]})
    for row in table.iloc[0], table.head(1):
        np.testing.assert_array_equal(system.linearize(row).B, plain.linearize([0.4, -0.3]).B)
    with pytest.warns(UserWarning, match="'heater' leaves the range") as caught:
        system.linearize(table.iloc[1])
    assert [warning.filename for warning in caught] == [__file__]


def test_an_identified_system_refuses_a_rest_state_far_from_its_data():
    tank = first_order(drain=1e-4, push=0, kind=IdentifiedFeedbackSystem)
    linear = IdentifiedSystem(tank.A[:2], tank.C, tank.s0)
    for method in tank.linearize, tank.operating_point, linear.operating_point:
        with pytest.raises(ValueError, match=r"rest output \[1e\+04\] is far from.*integrator.*near=model\.s0"):
            method(1)
    np.testing.assert_allclose(tank.operating_point(1, near=tank.s0)[0], [1e4])
    np.testing.assert_allclose(linear.linearize(1).A, [[-1e-4]])


def test_the_model_and_the_random_numbers_are_left_alone():
    system, before = feedback_plant(max_step=0.1), torch.get_rng_state()
    with torch.inference_mode():
        system.linearize([0, 0]).C[:] = 0
    assert torch.equal(system.C, feedback_plant(max_step=0.1).C)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.0,), r"u0 must have shape \(2,\).*got \(\)"),
        ((np.zeros((3, 2)),), r"u0 must have shape \(2,\).*got \(3, 2\)"),
        (([0, np.nan],), "u0 must be finite"),
        (([0, 0], np.zeros(4)), r"state must have shape \(5,\)"),
        (([0, 0], [1, 0, 0, 0, np.inf]), "state must be finite"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        plant().linearize(*arguments)


def test_a_diverged_model_is_refused():
    system = tank()
    system.A.data[0, 1, 1] = np.nan
    with pytest.raises(ValueError, match="model's A must be finite"):
        system.linearize(1)
