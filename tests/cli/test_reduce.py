import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import torch
from sparse_oracles import as_dense, bordered, dense_gramians, hankel_values, random_sparse

import sigbilinear as sb
from sigbilinear.cli import checking, main
from sigbilinear.reduction import selection

RAIL = Path(__file__).parents[3] / "shared" / "data" / "rail" / "rail_371.mat"
U = np.random.default_rng(1).normal(size=(30, 2))
CHECK = "--check u.csv --inputs a,b --dt 0.05"

pytestmark = pytest.mark.filterwarnings("default")  # the command prints them


def save_mat(plant, **changes):
    parts = {name: part.to_dense().numpy() for name, part in plant.named_buffers()}
    scipy.io.savemat("plant.mat", parts | changes)


def save_inputs(u):
    np.savetxt("u.csv", u, delimiter=",", header="a,b", comments="")


@pytest.fixture(autouse=True)
def plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    system = random_sparse(order=8)
    save_mat(system)
    save_inputs(U)
    return system


@pytest.fixture
def command(capsys):
    def run(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


@pytest.fixture
def reduce(command):
    return lambda flags, status=0, source="plant.mat": command(f"reduce {source} --out small {flags}", status)


def table(out):
    """{order: (Hankel value, error)}"""
    rows = re.findall(r"^ +(\d+) +(\S+) +(\S+)(?:  <- chosen)?$", out, re.MULTILINE)
    return {int(order): (None if "const" in value else float(value), float(error)) for order, value, error in rows}


def outputs(system, u, dt):
    """By SciPy's matrix exponential."""
    if isinstance(system, sb.SparseSystem):
        A, C, x = bordered(system)
    else:
        A, C, x = (part.detach().numpy() for part in (system.A, system.C, system.s0))
    states = [x := scipy.linalg.expm(dt * np.tensordot(np.r_[1, row], A, 1)) @ x for row in u]
    return np.array(states) @ C.T


def error(plant, small, runs, dt, sizes=None):
    """The worst output's RMS error over its spread, or with `sizes` over the largest spread in those units."""
    y, z = (np.concatenate([outputs(system, u, dt) for u in runs]) for system in (plant, small))
    sizes = y.std(0) if sizes is None else np.array(sizes)
    return (np.sqrt(np.mean((z - y) ** 2, 0)) / sizes).max() / (y.std(0) / sizes).max()


def test_the_hankel_values_are_those_of_the_kronecker_formula(plant, reduce):
    rows = table(reduce("--horizon 2 --order 5 --input-scale 0.5 --input-offset 0.3").out)
    P, Q = dense_gramians(plant, 2.0, 0.5, 0.3)
    values = hankel_values(P[1:, 1:], Q[1:, 1:]).tolist()
    assert list(rows) == [1, 2, 3, 4, 5, 7, 9]
    assert rows.pop(1)[0] is None
    for order, (value, _) in rows.items():
        assert value == pytest.approx(values[order - 2], rel=0.01)


def test_the_error_is_the_saved_models_on_the_random_levels(plant, reduce):
    out = reduce("--horizon 2 --order 5 --input-scale 0.5,1 --input-offset=-1,2 --output-scale 1,10").out
    assert "10 random levels, each held for 0.2, with mean (-1, 2) and standard deviation (1.12, 2.24)" in out
    levels = checking.random_levels(plant, 2.0, [0.5, 1], [-1, 2])
    np.testing.assert_allclose(levels.u.std(dim=(0, 1)), [1.12, 2.24], rtol=0.3)
    np.testing.assert_allclose(levels.u.mean(dim=(0, 1)), [-1, 2], atol=0.8)
    small = sb.load("small")
    assert table(out)[5][1] == pytest.approx(error(plant, small, levels.u.numpy(), 0.05, [1, 10]), rel=0.01)
    same = sb.reduce(plant, 5, 2.0, [0.5, 1], input_offset=[-1, 2], output_scale=[1, 10])
    torch.testing.assert_close(small.state_dict(), same.state_dict())


@pytest.mark.parametrize(("flag", "tol"), [("--tol 0.05", 0.05), ("", 1e-3)])
def test_tol_takes_the_lowest_order_within_it_on_the_users_inputs(plant, reduce, flag, tol):
    out = reduce(f"--horizon 1.5 {flag} {CHECK}").out
    balancing = sb.balance(plant, 1.5, output_scale=outputs(plant, U, 0.05).std(0))
    errors = {order: error(plant, balancing.truncate(order), [U], 0.05) for order in range(1, 10)}
    lowest = min(order for order in errors if errors[order] <= tol)
    assert sb.load("small").order == lowest
    assert "a, b in u.csv: 30 rows" in out
    assert f"{lowest} states, the fewest within --tol {tol:g}" in out
    assert table(out)[lowest - 1][1] == pytest.approx(errors[lowest - 1], rel=0.01)


def test_it_balances_and_simulates_the_system_once(reduce, monkeypatch):
    calls = []
    for owner, name in (selection, "balancing_for"), (sb.SparseSystem, "_advance"):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, real=real, name=name, **k: calls.append(name) or real(*a, **k))
    reduce("--horizon 1 --plot both.PNG")
    assert calls == ["balancing_for", "_advance"]
    assert Path("both.PNG").read_bytes().startswith(b"\x89PNG")


def test_data_replaces_the_horizon(plant, reduce):
    out = reduce("--data u.csv --inputs a,b --dt 0.05 --order 4").out
    assert table(out)[4][1] == pytest.approx(error(plant, sb.reduce(plant, 4, data=(U, 0.05)), [U], 0.05), rel=0.01)


def test_a_name_may_be_given_after_the_flags(plant, reduce):
    save_mat(plant, E=[], M=plant.E.to_dense().numpy(), title="a plant")
    assert re.search("E +from M\n.*\n +ignored +E, title", reduce("--horizon 1 --order 9 E=M").out)
    assert error(plant, sb.load("small"), [U], 0.05) < 1e-8


def test_model_files_are_reduced(plant, reduce):
    torch.manual_seed(0)
    A, C, s0 = bordered(plant)
    models = plant, as_dense(plant).float(), sb.BilinearSystem(A, C, s0, sample_time=0.02), sb.SignatureModel(2, 1, 2)
    for model in models:
        sb.save(model, "large")
        assert type(model).__name__ in reduce("--horizon 1 --tol 1e-6", source="large").out
        small, u = sb.load("small"), torch.tensor(U)
        assert small.C.dtype == torch.float64
        torch.testing.assert_close(small(u, 0.02), model.double()(u, 0.02), atol=1e-5, rtol=0)
    assert "Give it alone" in reduce("--horizon 1", 1, source="large plant.mat").err
    sb.save(sb.Signature(2, 2), "large")
    assert "holds a Signature; only" in reduce("--horizon 1", 1, source="large").err


def test_the_librarys_warnings_name_flags(plant, reduce):
    assert "warning: --order 50 is above" in reduce("--horizon 1 --order 50").err
    assert sb.load("small").order == 9


def test_a_stable_system_needs_no_horizon_and_keeps_its_small_output(reduce):
    scipy.io.savemat("plant.mat", {"A": np.diag([-1.0, -5]), "B": np.eye(2), "C": np.diag([1, 1e-5])})
    printed = reduce("")
    assert "Balanced without a horizon" in printed.out and not printed.err
    assert sb.load("small").order == 3


def test_a_fitted_model_needs_no_flag(reduce, command):
    u = torch.tensor(np.random.default_rng(0).normal(size=(50, 20, 1)))
    model = sb.SignatureModel(1, 1, 3).double().fit(u, (0.05 * u.cumsum(1)).exp(), 0.05)
    sb.save(model, "large")
    assert "the fewest that add little to its own error" in reduce("", source="large").out
    assert sb.load("small").domain == sb.reduce(model).domain
    assert re.search(r"horizon +1 s\n +error +0\.\d+% of", command("inspect small").out)


def test_a_blow_up_is_refused(reduce):
    save_mat(random_sparse(order=8, coupling=2.0, seed=1))
    save_inputs(10 * U)
    rows = table(reduce(f"--horizon 1 --input-scale 0.01 --order 9 {CHECK}").out)
    worst = max(rows, key=lambda order: rows[order][1])
    err = reduce(f"--horizon 1 --input-scale 0.01 --order {worst} {CHECK}", 1).err
    assert f"order {worst} blows up" in err and sb.load("small").order == 9


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--horizon 1 --tol 1e-30", r"No order meets --tol 1e-30: .* at order 9. Raise --tol\."),
        ("--horizon 1 --tol 0", "--tol must be"),
        ("--horizon 1 --order 0", "--order must be at least 1"),
        ("--horizon -1", "--horizon must be"),
        ("--horizon 1 --input-scale 0", "--input-scale must be above zero"),
        ("--horizon 1 --input-offset 1,2,3", "--input-offset must be a finite number, or 2"),
        ("--horizon 1 --output-scale nan", "--output-scale must be"),
        ("--horizon 100 --input-scale 100", "overflow over --horizon 100.*lower --input-scale"),
        ("--horizon 1 --check u.csv --dt 1", "with --inputs"),
        ("--horizon 1 --check u.csv --inputs a,b", "--time COLUMN or --dt X"),
        ("--horizon 1 --check u.csv --inputs a --dt 1", "the system's 2 input column"),
        ("--horizon 1 --inputs a,b", "--check TABLE"),
        ("--data u.csv --input-scale 2", "--data replaces"),
        ("--horizon 1 --ignore Q", "no variable or file called Q"),
        ("--horizon 1 --out plant.mat", "a file that this command reads"),
        (f"--horizon 1 {CHECK} --out u.csv", "a file that this command reads"),
        ("--horizon 1 --plot nowhere/p.png", "cannot be written"),
        ("--horizon 1 --plot p.txt", "must be its own file"),
    ],
)
def test_an_error_names_a_flag_and_changes_no_file(reduce, flags, message):
    sb.save(sb.Signature(1, 1), "small")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert re.search(message, reduce(f"--plot p.png {flags}", 1).err)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_picture_that_fails_leaves_no_model(reduce, monkeypatch):
    def fail(*args, **options):
        raise OSError("no fonts")

    monkeypatch.setattr(sb.plots, "plot_error_by_order", fail)
    reduce("--horizon 1 --plot p.png", 1)
    assert not Path("small").exists()


def test_inputs_that_move_nothing_choose_no_order(plant, reduce):
    save_mat(plant, x0=0)
    save_inputs(0 * U)
    assert "stay zero" in reduce(f"--horizon 1 {CHECK}", 1).err


def test_a_folder_may_hold_the_result_but_not_in_place_of_a_matrix(command):
    Path("rod").mkdir()
    for name in "ABC":
        scipy.io.mmwrite(f"rod/{name}.mtx", -np.eye(2))
    for _ in range(2):
        command("reduce rod --horizon 1 --out rod/small.safetensors")
    assert "this command reads" in command("reduce rod --horizon 1 --out rod/A.mtx", 1).err


def test_inspect_describes_a_sparse_system(plant, command):
    sb.save(plant, "large")
    out = command("inspect large").out
    assert re.search(r"states +8\n", out)
    assert re.search(rf"entries +A {plant.A.values().numel()}; N \d+; B 16; C 16; E \d+\n", out)
    assert re.search("precision +float64\n", out)
    assert "parameters" not in out


@pytest.mark.parametrize("name", ["large", "small"])
def test_simulate_runs_and_scores_both_systems(plant, command, reduce, name):
    sb.save(plant, "large")
    reduce("--horizon 1.5 --order 9")
    y = outputs(plant, U, 0.05)
    np.savetxt("run.csv", np.c_[U, y], delimiter=",", header="a,b,p,q", comments="")
    for scoring in "", "--outputs p,q --window 10":
        err = command(f"simulate {name} run.csv --inputs a,b --dt 0.05 --out y.csv {scoring}").err
        np.testing.assert_allclose(np.loadtxt("y.csv", delimiter=",", skiprows=1)[:, 1:], y, atol=1e-4)
    assert "RMSE: y1" in err


@pytest.mark.skipif(not RAIL.exists(), reason="the rail's matrices are not part of the repository")
def test_the_rail(reduce):
    out = reduce("--horizon 4500 --order 20 --output-scale 1", source=RAIL).out
    assert "371 states, 7 input(s) and 6 output(s)" in out
    assert table(out)[20][1] < 5e-3
    parts = scipy.io.loadmat(RAIL)
    rail = sb.SparseSystem(parts["A"], [parts[f"N{k}"] for k in range(1, 8)], parts["B"], parts["C"], parts["E"])
    assert error(rail, sb.load("small"), [np.full((30, 7), 0.05)], 150, sizes=1.0) < 2e-2
