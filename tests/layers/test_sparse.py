import copy
import math
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest
import scipy.sparse as sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import exact_outputs, randn, relative_error
from sparse_oracles import as_dense, random_sparse
from threadpoolctl import threadpool_info, threadpool_limits

import sigbilinear as sb
from experiments import large_systems
from sigbilinear.kernels.implicit import pencil
from sigbilinear.kernels.implicit.factors import Factors

U = randn(3, 6, 2)
ONE, SAME = np.ones((3, 1)), sparse.identity(3)


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(1, 40), st.floats(-3, 2), st.booleans(), st.sampled_from([1e-6, 0.1, 2.0]))
def test_runs_are_those_of_the_matrix_exponential(seed, order, growth, mass, dt):
    plant = random_sparse(order, seed=seed, growth=growth, mass=mass)
    assert relative_error(plant(U[0], dt), exact_outputs(as_dense(plant), U[0], dt)) < 1e-8


@pytest.mark.parametrize(
    ("plant", "dt"),
    [
        (large_systems.plate(10), 100.0),
        (large_systems.plate(10, reaction=30), 0.5),
        (large_systems.fokker_planck(10), 3.0),
        (large_systems.chain(40), 5.0),
        (large_systems.chain(3, damping=0), 500.0),
        (large_systems.channel(10, speed=1000), 1e-3),
    ],
    ids=["stiff", "unstable", "singular", "oscillating", "undamped", "transport"],
)
def test_hard_drifts(plant, dt):
    u = U[0, :3, : plant.inputs].abs()
    assert relative_error(plant(u, dt), exact_outputs(as_dense(plant), u, dt)) < 1e-7


def test_the_tolerance_holds_and_matters():
    plant, u = large_systems.plate(12), U[0].abs()
    expected = exact_outputs(as_dense(plant), u, 0.05)
    errors = []
    for tolerance in 1e-2, 1e-11:
        loose = sb.SparseSystem(plant.A, plant.N, plant.B, plant.C, tolerance=tolerance)
        errors.append(relative_error(loose(u, 0.05), expected))
        assert errors[-1] < tolerance
    assert errors[1] < errors[0] / 100


def test_a_tiny_state_is_as_accurate_as_a_large_one():
    plant = large_systems.plate(10)
    faint = sb.SparseSystem(plant.A, plant.N, 1e-12 * plant.B, plant.C)
    assert relative_error(1e12 * faint(U[0], 0.05), exact_outputs(as_dense(plant), U[0], 0.05)) < 1e-8


def test_batches_uneven_steps_and_a_carried_state():
    plant, dt = random_sparse(), randn(3, 6, seed=1).abs()
    dt[1, 2] = 0
    y, last = plant(U, dt, return_state=True)
    assert relative_error(y, as_dense(plant)(U, dt)) < 1e-8
    assert torch.equal(y[1, 1], y[1, 2])
    assert relative_error(last @ plant.C.to_dense().T, y[:, -1]) < 1e-12
    first, state = plant(U[:, :4], dt[:, :4], return_state=True)
    one, state = plant.step(U[:, 4], dt[:, 4], state)
    assert relative_error(torch.cat([first, one[:, None], plant(U[:, 5:], dt[:, 5:], state)], 1), y) < 1e-8
    assert plant(U[:0], 0.1).shape == (0, 6, 2)
    assert plant(U[:, :0], 0.1).shape == (3, 0, 2)


def test_nan_and_overflow_stay_in_their_run():
    plant, u = sb.SparseSystem(-SAME, [SAME], ONE, ONE.T), torch.ones(3, 4, 1).double()
    u[0, 2], u[1] = math.nan, 500
    y = plant(u, 1.0)
    assert y[0, :2].isfinite().all() and y[0, 2:].isnan().all()
    assert not y[1, -1].isfinite().any()
    assert relative_error(y[2, :, 0], 3 * torch.arange(1.0, 5)) < 1e-9


@pytest.mark.filterwarnings("ignore:Sparse CS. tensor support is in beta")
@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.ndarray.tolist,
        sparse.coo_array,
        sparse.csc_matrix,
        sparse.lil_matrix,
        sparse.dia_matrix,
        torch.tensor,
        lambda matrix: torch.tensor(matrix).to_sparse(),
        lambda matrix: torch.tensor(matrix).to_sparse_csr(),
    ],
)
def test_every_form_of_matrix(form):
    plant = random_sparse()
    A, B, C, E = (form(part.to_dense().numpy()) for part in (plant.A, plant.B, plant.C, plant.E))
    other = sb.SparseSystem(A, [form(each) for each in plant.N.to_dense().numpy()], B, C, E, plant.x0.numpy())
    assert all(part.is_sparse for part in (other.A, other.N, other.B, other.C, other.E))
    assert torch.equal(other(U, 0.1), plant(U, 0.1))


def test_vectors_missing_couplings_repeated_entries_and_whole_numbers():
    twice = sparse.coo_matrix(([-1, -1], ([0, 0], [0, 0])), (1, 1))
    for N in None, [None], np.zeros((1, 1)), np.zeros((1, 1, 1)):
        plant = sb.SparseSystem(twice, N, np.array([4.0]), [1], x0=np.array([[1]]))
        assert plant([[1.0]], 0.5).item() == pytest.approx(2 - math.exp(-1))


def test_it_copies_its_matrices_and_behaves_as_a_module():
    A = sparse.csr_matrix(-np.eye(3))
    plant = sb.SparseSystem(A, None, ONE, ONE.T)
    y = plant(U[..., :1], 0.1)
    A.data[:] = 5
    other = sb.SparseSystem(A, [A], 2 * ONE, ONE.T)
    other.load_state_dict(plant.state_dict())
    for each in plant, other, copy.deepcopy(plant), pickle.loads(pickle.dumps(plant)):
        assert torch.equal(each(U[..., :1], 0.1), y)
    single = plant.float()(U[..., :1].float(), 0.1)
    assert single.dtype == torch.float32
    assert relative_error(single, y) < 1e-6


def test_a_million_states_take_no_square_array_even_as_the_readout():
    same = sparse.identity(10**6)
    plant = sb.SparseSystem(-same, [same], np.ones(10**6), same, 2 * same)
    assert relative_error(plant([[0.5]], 1.0), torch.full((1, 10**6), 1 - math.exp(-0.25)).double()) < 1e-7


def test_ever_new_inputs_leave_few_factors_alive(monkeypatch):
    alive, most = weakref.WeakSet(), []

    def counted(matrix):
        alive.add(factors := Factors(matrix))
        most.append(len(alive))
        return factors

    plant, u = large_systems.plate(6), randn(40, 2)
    monkeypatch.setattr(pencil, "Factors", counted)
    monkeypatch.setattr(pencil, "_KEPT_BYTES", 10**6)
    assert relative_error(plant(u, 0.01), exact_outputs(as_dense(plant), u, 0.01)) < 1e-7
    assert len(most) == 40 and max(most) <= 16


def test_it_runs_inside_a_compiled_network():
    plant = random_sparse()
    compiled = torch.compile(lambda u: plant(u.tanh(), 0.1).square(), backend="eager")
    assert torch.equal(compiled(U), plant(U.tanh(), 0.1).square())


def test_scipys_threads_rest_during_a_run_only(monkeypatch):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each.get("threading_layer") == "pthreads"}

    seen, plant = set(), random_sparse()
    if not threads():
        pytest.skip("SciPy has no threads of its own here")
    monkeypatch.setattr(pencil, "Factors", lambda matrix: seen.update(threads()) or Factors(matrix))
    with threadpool_limits(2, "blas"):
        before = threads()
        plant(U, 0.1)
        assert (seen, threads()) == ({1}, before)


def with_entry(matrix, value):
    matrix = sparse.lil_matrix(matrix, dtype=type(value))
    matrix[-1, 0] = value
    return matrix


LAPLACIAN = 0.1 * np.array([[1, -1, 0], [-1, 4, -3], [0, -3, 3]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((3, 2))}, r"A must be a square matrix.*\(3, 2\)"),
        ({"N": [np.eye(2)]}, r"N\[0\] must have shape \(3, 3\)"),
        ({"N": [SAME, SAME]}, "N must be None, or list a matrix for each of the 1 columns of B; got 2"),
        ({"B": ONE.T}, r"B must have shape \(3, inputs\).*\(1, 3\)"),
        ({"C": ONE}, r"C must have shape \(outputs, 3\)"),
        ({"E": np.eye(4)}, r"E must have shape \(3, 3\)"),
        ({"x0": [1.0]}, r"x0 must have shape \(3,\)"),
        ({"B": None}, "B must be a tensor or an array"),
        ({"A": with_entry(SAME, math.nan)}, r"A must be finite; A\[2, 0\]"),
        ({"N": [with_entry(SAME, math.inf)]}, r"N must be finite; N\[0, 2, 0\]"),
        ({"B": with_entry(ONE, math.nan)}, "B must be finite"),
        ({"E": with_entry(SAME, math.nan)}, "E must be finite"),
        ({"x0": [0, math.nan, 0]}, r"x0\[1\]"),
        ({"A": with_entry(SAME, 1j)}, "A must be real"),
        ({"E": sparse.diags([1.0, 1.0, 0.0])}, "E is singular"),
        ({"E": np.ones((3, 3))}, "E is singular"),
        ({"E": LAPLACIAN}, "E is singular"),
        ({"tolerance": 0.0}, "tolerance must be"),
    ],
)
def test_a_bad_matrix_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sb.SparseSystem(**{"A": -SAME, "N": None, "B": ONE, "C": ONE.T} | change)


def test_a_mass_matrix_in_odd_units_is_not_taken_for_singular():
    E = sparse.diags([1e-20, 1.0, 1e20])
    assert sb.SparseSystem(-E, None, E @ ONE, ONE.T, E)([[1.0]], 1.0).item() == pytest.approx(3 - 3 / math.e)


def test_what_it_cannot_do_is_said(tmp_path):
    plant = random_sparse()
    with pytest.raises(RuntimeError, match="no gradients"):
        plant(U.clone().requires_grad_(), 0.1).sum().backward()
    with pytest.raises(ValueError, match="not a function of time"):
        plant.integrate(lambda t: torch.ones(2), [1.0])
    with pytest.raises(ValueError, match="dt must not be negative"):
        plant(U, -torch.ones(6))
    with pytest.raises(TypeError, match="Reduce it first"):
        sb.export_c(plant, tmp_path / "plant.c", 0.1)


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_is_saved_and_loaded(mass, dtype, tmp_path):
    plant = random_sparse(mass=mass, coupling=0.3 * mass).to(dtype)
    plant.tolerance = 1e-6
    sb.save(plant, tmp_path / "plant")
    loaded = sb.load(tmp_path / "plant")
    assert (type(loaded), loaded.tolerance, loaded.E is None) == (sb.SparseSystem, 1e-6, not mass)
    torch.testing.assert_close(loaded.state_dict(), plant.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("index", [-1, 6, 2**62])
def test_a_file_with_an_entry_outside_its_matrix_is_refused(index, tmp_path):
    import safetensors.torch

    sb.save(random_sparse(), tmp_path / "plant")
    with safetensors.safe_open(tmp_path / "plant", "pt") as file:
        metadata = {key: value for key, value in file.metadata().items() if "sha256" not in key}
    tensors = safetensors.torch.load((tmp_path / "plant").read_bytes())
    tensors["A.indices"][1, 0] = index
    safetensors.torch.save_file(tensors, tmp_path / "other", metadata)
    with pytest.raises(ValueError, match=r"inconsistent.*A has an entry outside"):
        sb.load(tmp_path / "other")


def test_a_dense_system_takes_a_list_of_sparse_matrices():
    A, C, s0 = (part.detach() for part in as_dense(random_sparse()).parameters())
    system = sb.BilinearSystem([sparse.csr_matrix(A[0]), A[1].numpy(), A[2].to_sparse()], sparse.csr_matrix(C), s0)
    assert torch.equal(system.A, A) and torch.equal(system.C, C)


def test_one_that_is_too_large_to_be_dense_is_sent_to_the_sparse_system():
    same = sparse.identity(10**6).tocoo()
    held = torch.sparse_coo_tensor(np.stack([same.row, same.col]), same.data, check_invariants=True)
    for A in [same, same], [held, held], torch.stack([held, held]), [sparse.identity(10**4)] * 2:
        with pytest.raises(ValueError, match="SparseSystem"):
            sb.BilinearSystem(A, np.ones((1, 3)), np.ones(3))


def test_importing_the_library_loads_no_sparse_solver():
    code = "import sys, sigbilinear; sys.exit('scipy.sparse' in sys.modules or 'scipy.linalg' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
