import contextlib
import errno
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import mpmath
import numpy as np
import pytest
import torch
from oracles import exact_outputs, randn, random_feedback, random_model, random_system, relative_error
from scaled_systems import CASES, STIFF, U

import sigbilinear as sb
from sigbilinear.estimation.domain import Domain
from sigbilinear.export import export_c
from sigbilinear.layers.identified import IdentifiedFeedbackSystem, IdentifiedSystem

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
FUSSY = ["-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Wmissing-prototypes", "-Wvla"]
TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-10}
both_precisions = pytest.mark.parametrize("dtype", TOLERANCES, ids=["float", "double"])

# Reads inputs until they end, and prints each step's outputs and state.
DRIVER = """
#include <stdio.h>
#include "plant.h"
int main(void)
{
    plant_state state;
    plant_real u[PLANT_INPUTS], y[PLANT_OUTPUTS];
    plant_reset(&state);
    for (;;) {
        for (int i = 0; i < PLANT_INPUTS; ++i) {
            double value;
            if (scanf("%lf", &value) != 1) return 0;
            u[i] = (plant_real)value;
        }
        plant_step(&state, u, y);
        for (int i = 0; i < PLANT_OUTPUTS; ++i) printf("%.17g ", (double)y[i]);
        for (int i = 0; i < PLANT_ORDER; ++i) printf("%.17g ", (double)state.x[i]);
        printf("\\n");
    }
}
"""


def tool(*names):
    found = next(filter(None, map(shutil.which, names)), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"none of {names} is installed")
    return found


def call(*command, text=None):
    done = subprocess.run(command, input=text, capture_output=True, encoding="utf-8", errors="replace", timeout=60)
    assert done.returncode == 0, done.stderr
    return done.stdout


def c99(*arguments):
    call(tool("gcc", "clang"), "-std=c99", *STRICT, *FUSSY, *arguments)


def program(main, *arguments):
    with open("main.c", "w", encoding="ascii") as file:
        file.write(main)
    c99("main.c", *arguments, "-o", "main.exe", "-lm")
    return os.path.abspath("main.exe")


def in_c(system, dt=None, flags=("-O2",), **options):
    """A function from u (L, m) to the outputs and the states."""
    export_c(system, "plant.c", dt, **options)
    executable = program(DRIVER, "plant.c", *flags)

    def run(u):
        lines = call(executable, text=" ".join(map(repr, u.flatten().tolist()))).splitlines()
        rows = torch.tensor([[float(cell.split("(")[0]) for cell in line.split()] for line in lines], dtype=float)
        return rows[:, : system.outputs], rows[:, system.outputs :]

    return run


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rotations(rates=(1, 2, 3, 4, 5), **options):
    """Damped rotations, which stay bounded under inputs of any size."""
    A = randn(3, len(rates), len(rates))
    A = A - A.mT
    A[0] -= torch.diag(torch.tensor(rates))
    return sb.BilinearSystem(A, randn(3, len(rates), seed=1), randn(len(rates), seed=2), **options)


@pytest.mark.parametrize("case", [*CASES.values(), STIFF], ids=[*CASES, "long steps"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_the_units_of_the_states_do_not_matter(case, dtype, tolerance):
    y, _ = in_c(case.dense().to(dtype), case.dt)(torch.tensor(U))
    assert relative_error(y, case.outputs()) < tolerance


@mpmath.workdps(40)
def in_40_digits(system, u, dt, steps):
    """The outputs while u (m,) is held. SciPy's exponential loses six digits of a stiff step."""
    A, C = [mpmath.matrix(part) for part in system.A.tolist()], mpmath.matrix(system.C.tolist())
    flow = mpmath.expm(dt * sum((value * part for value, part in zip(u.tolist(), A[1:], strict=True)), A[0]))
    states = (flow ** (k + 1) * mpmath.matrix(system.s0.tolist()) for k in range(steps))
    return torch.tensor([[float(value) for value in C * x] for x in states], dtype=float)


def named(inputs, outputs):
    plain = random_system(inputs=len(inputs), outputs=len(outputs))
    system = IdentifiedSystem(plain.A, plain.C, plain.s0)
    system.input_names, system.output_names = inputs, outputs
    return system


def additive_feedback():
    """The first signal acts through the first state alone, and the second not at all."""
    system = random_feedback(order=10, signals=4, max_step=0.1)
    system.A.data[3, :, 1:], system.A.data[4] = 0, 0
    return system


SYSTEMS = {
    "continuous": lambda: rotations(np.linspace(0.01, 1, 10)),
    "sampled": lambda: random_system(order=10, size=0.3, sample_time=0.1),
    "one state": lambda: random_system(order=1, inputs=1, outputs=1),
    "only a constant": lambda: sb.BilinearSystem(np.zeros((2, 1, 1)), [[3]], [1]),
    "reduced": lambda: sb.reduce(random_model(), order=8, horizon=10.0, input_scale=0.2),
    "feedback": lambda: random_feedback(order=10, max_step=0.03),
    "sampled feedback": lambda: random_feedback(signals=1, inputs=1, sample_time=0.1),
    "sparse feedback": additive_feedback,
}


@both_precisions
@pytest.mark.parametrize("kind", SYSTEMS)
def test_it_takes_the_steps_of_the_module(kind, dtype):
    system = SYSTEMS[kind]().to(dtype)
    u = randn(100, system.inputs, dtype=dtype)
    y, states = in_c(system, 0.1)(u)
    expected, last = system(u, 0.1, return_state=True)
    assert relative_error(y, expected) < TOLERANCES[dtype]
    assert relative_error(states[-1], last) < TOLERANCES[dtype]


@both_precisions
@pytest.mark.parametrize(
    ("dt", "sizes", "rates"),
    [
        (0.01, (0, 1, 30, 100, 300, 1e3), (1,) * 8),
        (20.0, (1,), (0.01,) * 5),
        (0.1, (0, 1, 30, 300), (200, 60, 10, 1, 0.1, 0)),
        (0.1, (0, 1, 10), (1200, 300, 10, 1, 0.1, 0)),
        (0.1, (0, 1), (1e7, 1e4, 1, 0.1, 0)),
    ],
    ids=["large inputs", "long steps", "damped", "at the largest shift", "stiff"],
)
def test_any_step_agrees_with_the_matrix_exponential(dt, sizes, rates, dtype):
    system = rotations(rates).to(dtype)
    run = in_c(system, dt)
    for size in sizes:
        u = size * randn(2, dtype=dtype)
        assert relative_error(run(u.expand(6, 2))[0], in_40_digits(system, u, dt, 6)) < TOLERANCES[dtype]


@both_precisions
@pytest.mark.parametrize("coupling", [3, 30])
def test_a_norm_far_above_the_rates(coupling, dtype):
    """A chain of lags in a dense basis, as a reduced signature is."""
    A, Q = torch.zeros(2, 5, 5, dtype=float), torch.linalg.qr(randn(5, 5, seed=3)).Q
    A[0] = -torch.diag(torch.tensor([0, 0.1, 1, 3, 8]))
    A[1] = coupling * torch.diag(torch.ones(4), -1)
    system, u = sb.BilinearSystem(Q @ A @ Q.T, randn(2, 5), Q[:, 0]).to(dtype), torch.ones(1, dtype=dtype)
    assert relative_error(in_c(system, 1.0)(u.expand(6, 1))[0], in_40_digits(system, u, 1.0, 6)) < TOLERANCES[dtype]


def test_float_keeps_slow_modes_that_are_mixed_with_fast_ones():
    plain, Q = rotations((1e6, 1e3, 1, 0.1, 0)), torch.linalg.qr(randn(5, 5, seed=3)).Q
    system, u = sb.BilinearSystem(Q @ plain.A @ Q.T, plain.C, plain.s0).float(), randn(100, 2).float()
    assert relative_error(in_c(system, 0.1)(u)[0], exact_outputs(system, u, 0.1)) < 1e-5


@both_precisions
@pytest.mark.parametrize("dt", [0.01, 3.0])
def test_the_units_of_states_and_inputs_do_not_matter(dt, dtype):
    """A chain of lags from a constant state, of which only the last and least is seen."""
    A = torch.zeros(2, 7, 7, dtype=float)
    A[0, 1:, 1:] = 20 * (torch.diag(torch.ones(5), -1) - torch.eye(6))
    A[1, 1, 0], A[1, 3, 2] = 1, 0.5
    plain, u = sb.BilinearSystem(A, torch.eye(7)[-1:], torch.eye(7)[0]), randn(4, 1)
    units = torch.tensor([1, 1e9, 1e-6, 1, 1e4, 1e-3, 1e-9], dtype=float)
    A = units[:, None] * A / units * torch.tensor([1, 1e6]).reshape(2, 1, 1)
    y, _ = in_c(sb.BilinearSystem(A, plain.C / units, plain.s0), dt, dtype=dtype)(u / 1e6)
    assert (y / exact_outputs(plain, u, dt) - 1).abs().max() < TOLERANCES[dtype]


@pytest.mark.parametrize("feedback", [False, True])
def test_a_large_offset_in_an_input_costs_float_no_digits(feedback):
    plain, offset = random_feedback(max_step=0.1), torch.tensor([1e5, -3e4], dtype=float)
    A, b = plain.A.detach().clone(), plain.b - plain.L @ offset
    A[0] -= torch.einsum("i,irs->rs", offset, A[1:3])
    system = IdentifiedSystem(A[:3], plain.C, plain.s0)
    if feedback:
        system = IdentifiedFeedbackSystem(A, plain.C, plain.s0, plain.K, plain.L, b, max_step=0.1)
    system.domain = Domain(input_range=tuple((each - 5, each + 5) for each in offset.tolist()))
    u = (offset + randn(50, 2)).float().double()
    assert relative_error(in_c(system, 0.1, dtype=torch.float32)(u)[0], system(u, 0.1)) < 1e-5


@both_precisions
@pytest.mark.parametrize("kind", ["continuous", "sampled", "feedback"])
def test_an_input_that_is_not_finite_spoils_the_run_from_there_on(kind, dtype):
    system = SYSTEMS[kind]()
    run = in_c(system, 0.1, flags=(), dtype=dtype)
    for bad in np.nan, np.inf, -np.inf, torch.finfo(dtype).max, torch.finfo(dtype).max / 100:
        u = randn(6, 2)
        u[3, 0] = bad
        y, _ = run(u)
        assert len(y) == 6
        assert relative_error(y[:3], system(u[:3], 0.1)) < TOLERANCES[dtype]
        assert np.isfinite(bad) or not y[3:].isfinite().any()


def test_two_models_and_two_runs_in_one_cpp_program():
    first, second = random_system(), random_feedback(max_step=0.1).half()
    os.mkdir("other")
    export_c(first, "plant.c", 0.1)
    export_c(second, "other/plant.c", 0.05, name="rig")
    c99("-c", "plant.c", "-o", "plant.o")
    c99("-c", "other/plant.c", "-o", "rig.o")
    with open("main.cpp", "w", encoding="ascii") as file:
        file.write("""
            #include <cstdio>
            #include "plant.h"
            #include "plant.h"
            #include "other/plant.h"
            int main() {
                plant_state a, b;
                rig_state c;
                double u[] = {1, 2}, other[] = {-3, 0}, y[PLANT_OUTPUTS];
                float both[] = {1, 2};
                plant_reset(&a), plant_reset(&b), rig_reset(&c);
                plant_step(&a, u, y), plant_step(&b, other, y), rig_step(&c, both, both), plant_step(&a, u, y);
                plant_output(&b, other);
                std::printf("%.17g %.17g %.9g %.17g %.9g", y[0], other[0], both[1], PLANT_DT, RIG_DT);
            }""")
    call(tool("g++", "clang++"), "-std=c++11", *STRICT, "main.cpp", "plant.o", "rig.o", "-o", "main.exe")
    expected = first([[1, 2]] * 2, 0.1)[1, 0], first([[-3, 0]], 0.1)[0, 0], second.float()([[1, 2]], 0.05)[0, 1]
    printed = [float(cell) for cell in call(os.path.abspath("main.exe")).split()]
    np.testing.assert_allclose(printed, [*(value.item() for value in expected), 0.1, 0.05], rtol=1e-5)


@pytest.mark.parametrize("kind", ["continuous", "feedback"])
def test_it_needs_only_libm_and_has_no_variables_of_its_own(kind):
    export_c(SYSTEMS[kind](), "plant.c", 0.1)
    c99("-c", "plant.c", "-fno-stack-protector", "-o", "plant.o")
    symbols = [line.split()[-2:] for line in call(tool("nm"), "plant.o").splitlines()]
    symbols = [(kind, name.lstrip("_")) for kind, name in symbols if not name.startswith(".")]
    assert {name for kind, name in symbols if kind == "T"} == {"plant_reset", "plant_step", "plant_output"}
    assert {name for kind, name in symbols if kind == "U"} <= {"sqrt", "fabs", "frexp", "ldexp", "memset", "memcpy"}
    assert not [name for kind, name in symbols if kind in "bBdDC"]


def test_channel_names_become_constants_and_stay_inside_comments():
    inputs = "flow (m³/s)", "a b", "a-b", "A_B_3", "int", "2nd", "_x", "Température", "温度", "%", "min"
    outputs = "*/ oops /*", "what??/", "line\\\nbreak\\", 'say "\0\r\u202e', "$name", "\ud800"
    system = named(inputs, outputs)
    system.domain = replace(system.domain or Domain(), input_range=tuple((k / 4, (k + 11) / 4) for k in range(11)))
    export_c(system, "plant.c", 0.1)
    constants = [
        *(f"INPUT_{name}" for name in ("FLOW_M3_S", "A_B", "A_B_2", "A_B_3", "INT", "2ND", "X", "TEMPERATURE")),
        *("INPUT_U6E29_U5EA6", "INPUT_9", "INPUT_MIN"),
        *(f"OUTPUT_{name}" for name in ("OOPS", "WHAT", "LINE_BREAK", "SAY", "NAME", "5")),
    ]
    prints = "".join(f'printf("%d ", PLANT_{constant});' for constant in constants)
    limits = 'printf("%g %g", plant_input_min[PLANT_INPUT_A_B], plant_input_max[PLANT_INPUT_A_B]);'
    main = f'#include <stdio.h>\n#include "plant.h"\nint main(void) {{ {prints} {limits} return 0; }}\n'
    assert [float(cell) for cell in call(program(main, "plant.c")).split()] == [*range(11), *range(6), 0.25, 3]
    with open("plant.h", encoding="ascii") as file:
        assert '/* "flow (m\\u00b3/s)" */' in file.read()


@pytest.mark.parametrize(
    ("stem", "prefix"),
    [
        ("my plant-v1.2", "my_plant_v1_2"),
        ("2tanks", "model_2tanks"),
        ("__x", "x"),
        ("int", "int"),
        ("+", "model"),
        ("Öfen炉", "Ofen_u7089"),
        ("it's", "it_s"),
        ('a"b??=\\\n', "a_b"),
    ],
)
def test_any_file_name_compiles(stem, prefix, tmp_path):
    try:
        (tmp_path / f"{stem}.c").touch()
    except (OSError, UnicodeError):
        pytest.skip("the file system does not allow this name")
    export_c(random_system(), f"{stem}.c", 0.1)
    shutil.copy(f"{stem}.h", "copy.h")
    shutil.copy(f"{stem}.c", "copy.c")
    main = f"""#include <stdio.h>\n#include "copy.h"
        int main(void) {{ {prefix}_state s; {prefix}_reset(&s); printf("%.17g", s.x[0]); return 0; }}\n"""
    assert float(call(program(main, "copy.c"))) == random_system().s0[0].item()


def altered(name, value, system=None):
    system = random_feedback(max_step=0.1) if system is None else system
    getattr(system, name).data.view(-1)[-1] = value
    return system


@pytest.mark.parametrize(
    ("build", "options", "error", "message"),
    [
        (lambda: sb.SignatureModel(2, 1, 2), {}, TypeError, "model must be .* Reduce it first"),
        (random_system, {"dt": None}, ValueError, "dt is needed"),
        (lambda: random_system(sample_time=0.2), {}, ValueError, "dt must be 0.2, the sample time"),
        (lambda: random_feedback(max_step=1e-9), {}, ValueError, "dt is too long"),
        (random_system, {"dtype": torch.float16}, ValueError, "dtype must be torch.float32 or"),
        (random_system, {"name": "2 x"}, ValueError, "name must start with a letter"),
        (random_system, {"path": "plant.h"}, ValueError, "path must end in .c"),
        (lambda: altered("K", np.nan), {}, ValueError, "model.K must be finite"),
        (lambda: altered("A", np.inf, random_system()), {}, ValueError, "model.A must be finite"),
        (lambda: altered("C", 1e39), {"dtype": torch.float32}, ValueError, r"C reaches 1e\+39.*float32.*in double"),
        (lambda: altered("A", 1e40), {"dtype": torch.float32}, ValueError, "dt · A reaches .* overflows float32"),
        (lambda: altered("A", 1e300, random_system()), {"dt": 1e10}, ValueError, "overflows float64"),
    ],
)
def test_bad_arguments_are_refused_and_the_files_are_kept(build, options, error, message, tmp_path):
    for name in "plant.c", "plant.h":
        (tmp_path / name).write_bytes(b"old")
    with pytest.raises(error, match=message):
        export_c(build(), **({"path": "plant.c", "dt": 0.1} | options))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"plant.c": b"old", "plant.h": b"old"}


@pytest.mark.parametrize("before", [{}, {"plant.c": b"old source", "plant.h": b"old header"}], ids=["new", "old"])
@pytest.mark.parametrize("locked", ["plant.c", "plant.h"])
def test_if_one_file_cannot_be_replaced_neither_changes(locked, before, tmp_path, monkeypatch):
    def replace(source, target, replace=os.replace):
        if target.name == locked:
            raise OSError(errno.EACCES, "in use", os.fspath(source))
        replace(source, target)

    for name, content in before.items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(OSError, match=re.escape(f"'{locked}'")):
        export_c(random_system(), "plant.c", 0.1, force=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(("ci", "outcome"), [("true", pytest.fail), ("", pytest.skip)])
def test_a_missing_compiler_fails_these_tests_in_ci(ci, outcome, monkeypatch, tmp_path):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception), match="gcc") as caught:
        c99("--version")
    assert caught.type is outcome.Exception


def test_a_header_of_the_users_is_replaced_only_by_force():
    Path("plant.h").write_bytes(b"/* Mine. */")
    with pytest.raises(FileExistsError, match=r"plant\.h.*force=True"):
        export_c(random_system(), "plant.c", 0.1)
    assert os.listdir() == ["plant.h"] and Path("plant.h").read_bytes() == b"/* Mine. */"
    export_c(random_system(), "plant.c", 0.1, force=True)
    export_c(random_feedback(max_step=0.1), "plant.c", 0.1)
    assert b"continuous feedback system" in Path("plant.h").read_bytes()


def statuses(system, inputs, dtype):
    """What each step returns, for a system of one input and one output, which share their array."""
    export_c(system, "plant.c", 1.0, dtype=dtype)
    steps = "".join(f'value[0] = (plant_real){u}; printf("%d ", plant_step(&state, value, value));' for u in inputs)
    main = f"""#include <math.h>\n#include <stdio.h>\n#include "plant.h"
        int main(void) {{ plant_state state; plant_real value[1]; plant_reset(&state); {steps} return 0; }}\n"""
    return [int(cell) for cell in call(program(main, "plant.c", "-O2")).split()]


@both_precisions
def test_a_step_says_when_the_range_is_left_and_when_the_run_escapes(dtype):
    """The output is multiplied by 1 + u at each step: 2, 4.1, 0.41, 4.1, 8.2, 16.4, 32.8 and NaN."""
    system = sb.BilinearSystem(np.array([[[0.0]], [[1.0]]]), np.ones((1, 1)), np.ones(1), sample_time=1.0)
    inputs = 1, 1.05, -0.9, 9, 1, 1, 1, "NAN"
    assert statuses(system, inputs, dtype) == [0, 0, 0, 0, 0, 0, 0, 3]
    system.domain = Domain(input_range=((0.0, 1.0),), output_range=((1.0, 2.0),))
    assert statuses(system, inputs, dtype) == [0, 0, 1, 1, 0, 2, 2, 3]


def test_a_stable_linear_system_extrapolates_but_does_not_escape():
    A = np.array([[[0.0, 0], [0, -1]], [[0, 0], [1, 0]]])
    system = sb.BilinearSystem(A, np.array([[0.0, 1]]), np.array([1.0, 0]))
    system.domain = Domain(input_range=((0.0, 1.0),), output_range=((0.0, 1.0),))
    assert statuses(system, [1, 1000], torch.float64) == [0, 1]


def test_the_model_is_left_as_it_was():
    system = named(("u",), ("y",))
    system.domain = replace(system.domain or Domain(), input_range=((1.0, 3.0),))
    export_c(system, "plant.c", 1.0, dtype=torch.float32)
    assert torch.equal(system.A, named(("u",), ("y",)).A)


def test_the_program_in_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text(encoding="utf-8")
    system = random_system(outputs=1)
    export_c(system, "plant.c", 0.02)
    printed = np.loadtxt(call(program(re.findall(r"```c\n(.*?)```", page, re.DOTALL)[0], "plant.c")).splitlines())
    expected = exact_outputs(system, torch.tensor([[1, 0]] * 50), 0.02)
    np.testing.assert_allclose(printed, np.c_[0.02 * np.arange(1, 51), expected], rtol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "fastest", "message"),
    [(torch.float32, 3, None), (torch.float32, 1e5, "stiff model.*shorter dt"), (torch.float64, 3, "in float")],
)
def test_a_compiler_with_a_short_double_is_stopped_where_the_model_needs_a_long_one(dtype, fastest, message):
    A = torch.stack([torch.diag(torch.tensor([-fastest, -1.0])), 0.01 * torch.eye(2)])
    export_c(sb.BilinearSystem(A, torch.ones(1, 2), torch.ones(2)).to(dtype), "plant.c", 0.1)
    as_on_avr = "-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24", "-c", "plant.c"
    with pytest.raises(AssertionError, match=message) if message else contextlib.nullcontext():
        c99(*as_on_avr)
    c99(*as_on_avr, "-DSIGBILINEAR_ALLOW_SHORT_DOUBLE")
