"""From a simulator's runs to a small system with no setting: `fit_signature`, and then `reduce`."""

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from simulators import DT, errors, levels, tank

import sigbilinear as sb
from sigbilinear.identification.starts.designs import KINDS, Design

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
U, FRESH = levels(15, 80), levels(20, 80, seed=1)
Y, TRUTH = tank(U), tank(FRESH)


@pytest.fixture(scope="module")
def model():
    return sb.fit_signature(U, Y, DT)


def test_it_predicts_fresh_runs_as_well_as_it_says(model):
    assert type(model) is sb.SignatureModel and model.domain.horizon is None
    for each in model, sb.reduce(model, order=10), sb.reduce(model):
        error = errors(each(FRESH, DT), TRUTH).mean()
        assert error < 0.01 and 0.5 < each.domain.error / error < 2


def test_it_holds_on_long_runs_and_at_other_steps(model):
    u = levels(3, 600, seed=2)
    for each in model, sb.reduce(model, order=10):
        assert errors(each(u.repeat(2, axis=1), DT / 2)[:, 1::2], tank(u)).max() < 0.02


def test_its_file_and_its_matrices_are_the_same_model(model, tmp_path):
    sb.save(model, tmp_path / "model")
    y = model(FRESH[0], DT)
    assert torch.equal(sb.load(tmp_path / "model")(FRESH[0], DT), y)
    A, x = model.features.matrices().to_dense().numpy(), np.eye(model.order)[0]
    for row in FRESH[0, :3]:
        x = scipy.linalg.expm(DT * np.tensordot([1, *row], A, 1)) @ x
    np.testing.assert_allclose(model.readout.weight.detach().numpy() @ x, y[2].detach(), rtol=1e-8)


units = st.lists(st.integers(-6, 6).map(lambda power: 3.7**power * 2.0**power), min_size=2, max_size=2).map(np.array)
offsets = st.lists(st.floats(-300, 300), min_size=2, max_size=2).map(np.array)


@pytest.mark.slow
@settings(max_examples=4, deadline=None, derandomize=True, database=None, phases=["generate"])
@given(units, offsets, units, offsets, st.sampled_from([1e-7, 1 / 60, 1e3]))
def test_units_and_offsets_change_the_result_by_rounding_only(model, u_unit, u_offset, y_unit, y_offset, time_unit):
    def inputs(u):
        return (u + u_offset * U.std((0, 1))) * u_unit

    def outputs(y):
        return (y + y_offset * Y.std((0, 1))) * y_unit

    other = sb.fit_signature(inputs(U), outputs(Y), DT * time_unit)
    for order in 10, None:
        small, expected = sb.reduce(other, order), sb.reduce(model, order)
        assert small.order == expected.order
        assert small.domain.error == pytest.approx(expected.domain.error, rel=1e-3)
        assert errors(small(inputs(FRESH), DT * time_unit), outputs(expected(FRESH, DT).detach().numpy())).max() < 1e-6


def test_single_precision_gaps_a_constant_input_and_lists_are_taken():
    def with_constant(u):
        return torch.tensor(np.c_[u, np.full(len(u), 0.1)], dtype=torch.float32)

    y = np.where(np.random.default_rng(0).random(Y.shape) < 0.1, np.nan, Y).astype(np.float32)
    lengths = range(80, 65, -1)
    u, y = (
        [with_constant(run[:n]) for run, n in zip(U, lengths, strict=True)],
        [run[:n] for run, n in zip(y, lengths, strict=True)],
    )
    state = torch.get_rng_state()
    small = sb.reduce(sb.fit_signature(u, y, DT))
    assert small.A.dtype == torch.float32 and torch.equal(torch.get_rng_state(), state)
    assert errors(small(torch.stack([with_constant(run) for run in FRESH]), DT), TRUTH).max() < 0.02


def test_what_it_cannot_fit_is_refused():
    random = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"different states.*identify"):
        sb.fit_signature(U, tank(U, random.uniform(310, 350, len(U))), DT)
    with pytest.raises(ValueError, match="predicts nothing"):
        sb.fit_signature(U, random.normal(size=Y.shape), DT)


@pytest.mark.parametrize("kind", KINDS)
def test_a_design_and_the_signature_of_its_options_have_the_same_system(kind):
    design = Design((-0.1 + 0.4j, -0.7, -20.0), sampled=False, transients=True, depth=3, time_depth=1, kind=kind)
    layer = sb.Signature(2, **design.signature_options(step=1.0))
    assert layer.order == len(layer.words) == design.grammar(2).count()
    torch.testing.assert_close(layer.matrices().to_dense(), design.grammar(2).system().matrices("cpu").to_dense())


@pytest.mark.parametrize("backend", ["auto", "torch", "ode"])
@pytest.mark.parametrize("memory", [{}, {"decay": 0.5}], ids=str)
def test_a_centre_and_a_unit_standardise_the_inputs(backend, memory):
    u, centre, unit = torch.tensor(U[:2, :8]), [0.04, 1800.0], [0.01, 300.0]
    layer = sb.Signature(2, 2, backend, **memory, input_centre=centre, input_unit=unit)
    expected = sb.Signature(2, 2, **memory)((u - u.new_tensor(centre)) / u.new_tensor(unit), DT)
    torch.testing.assert_close(layer(u, DT), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_unit": [1.0, 0.0]}, "input_unit must be above zero"),
        ({"input_centre": [1.0, 2.0, 3.0]}, "input_centre must be"),
        ({"whole_linear": True}, "give them with poles"),
        ({"poles": [-1, -2], "pole_costs": [[0, 1]]}, "a list for each level"),
        ({"poles": [-1, -2], "pole_costs": [[0, 1], [1, 0]]}, "never fall"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sb.Signature(2, 2, **options)
