import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from sigbilinear.storage.matrices.formats import variables_in
from sigbilinear.storage.matrices.reading import read_system

RNG = np.random.default_rng(0)
A, N1, N2, E = RNG.normal(size=(4, 4, 4))
B, C, X0 = RNG.normal(size=(4, 2)), RNG.normal(size=(3, 4)), RNG.normal(size=4)
LINEAR = {"A": A, "B": B, "C": C}
WHOLE = LINEAR | {"N1": N1, "N2": N2, "E": E, "x0": X0}
ZERO, sparse = np.zeros((4, 4)), scipy.sparse.csc_matrix
SCIPY_SAMPLES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cell(*values):
    array = np.empty(len(values), object)
    for k, value in enumerate(values):
        array[k] = value
    return array


def without(variables, *names):
    return {name: value for name, value in variables.items() if name not in names}


def mat(variables, name="plant.mat", **options):
    scipy.io.savemat(name, variables, **options)
    return [name]


def npz(variables):
    np.savez("plant.npz", **variables)
    return ["plant.npz"]


def mat_73(variables):
    """As MATLAB lays it out: axes in reverse, sparse matrices and structs as groups, and cells as references."""
    h5py = pytest.importorskip("h5py")

    def put(group, name, value):
        form = "double"
        if isinstance(value, dict):
            item, form = group.create_group(name), "struct"
            for field, each in value.items():
                put(item, field, each)
        elif scipy.sparse.issparse(value):
            item = group.create_group(name)
            item.attrs["MATLAB_sparse"], item["jc"] = np.uint64(value.shape[0]), value.indptr.astype(np.uint64)
            if value.nnz:
                item["data"], item["ir"] = value.data, value.indices.astype(np.uint64)
        elif value.dtype == object:
            store = group.file.require_group("#refs#")
            references = [[put(store, f"{name}{k}", each).ref] for k, each in enumerate(value)]
            item, form = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif value.size == 0:
            item = group.create_dataset(name, data=np.array(value.shape, np.uint64))
            item.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            item = group.create_dataset(name, data=np.atleast_2d(value).T)
        item.attrs["MATLAB_class"] = np.bytes_(form)
        return item

    with h5py.File("plant.mat", "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open("plant.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    return ["plant.mat"]


def one_each(variables, pattern="{}.mtx", write=None):
    names = [pattern.format(name) for name in variables]
    for name, value in zip(names, variables.values(), strict=True):
        Path(name).parent.mkdir(exist_ok=True)
        with (gzip.open if name.endswith(".gz") else open)(name, "wb") as stream:
            (write or market)(stream, value)
    return names


def market(stream, value):
    scipy.io.mmwrite(stream, value.reshape(-1, 1) if value.ndim == 1 else value, precision=17)


def save_npz(stream, value):
    scipy.sparse.save_npz(stream, scipy.sparse.csr_matrix(value))


def made_sparse(variables):
    return {name: sparse(value) for name, value in variables.items()}


def assert_read(sources, expected=WHOLE, ignore=()):
    reading = read_system(sources, ignore)
    system = reading.system
    found = {name: getattr(system, name).to_dense().numpy() for name in ("A", "B", "C", "x0")}
    found |= {f"N{k}": each for k, each in enumerate(system.N.to_dense().numpy(), 1)}
    found |= {} if system.E is None else {"E": system.E.to_dense().numpy()}
    expected = {"x0": np.zeros(4)} | {f"N{k + 1}": ZERO for k in range(system.inputs)} | expected
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert found[name].dtype == np.float64
        np.testing.assert_array_equal(found[name], value, err_msg=name)
    return reading


REST = without(WHOLE, "N1", "N2")
LAYOUTS = {
    "mat": lambda: mat(WHOLE),
    "mat, sparse and compressed": lambda: mat(made_sparse(WHOLE), do_compression=True),
    "mat 4": lambda: mat(made_sparse(WHOLE), format="4"),
    "mat under another suffix": lambda: mat(WHOLE, "plant.bin", appendmat=False),
    "struct": lambda: mat({"plant": WHOLE, "options": {"N": 100, "E": 2e11, "D": 0.1}}),
    "struct, with E outside": lambda: mat({"plant": without(WHOLE, "E"), "E": E}),
    "N_1": lambda: mat(REST | {"N_1": N1, "N_2": N2}),
    "from 0": lambda: mat(REST | {"N1": N2, "N0": N1}),
    "cells": lambda: mat(REST | {"N": cell(sparse(N1), N2)}),
    "last axis": lambda: mat(REST | {"N": np.stack([N1, N2], axis=2)}),
    "block row": lambda: mat(REST | {"N": sparse(np.hstack([N1, N2]))}),
    "a zero D": lambda: mat(WHOLE | {"D": np.zeros((3, 2)), "Ts": 0}),
    "small letters": lambda: mat(without(WHOLE, "B", "C") | {"b": B, "c": C, "n": 4, "e": np.ones(4)}),
    "7.3": lambda: mat_73(WHOLE),
    "7.3, sparse": lambda: mat_73(made_sparse(WHOLE) | {"D": sparse((3, 2))}),
    "7.3, cells in a struct": lambda: mat_73({"plant": REST | {"N": cell(sparse(N1), N2), "D": np.zeros((0, 0))}}),
    "7.3, last axis": lambda: mat_73(REST | {"N": np.stack([N1, N2], axis=2)}),
    "npz": lambda: npz(WHOLE),
    "npz, first axis": lambda: npz(REST | {"N": np.stack([N1, N2]), "notes": {"by": "me"}}),
    "npy": lambda: one_each(WHOLE, "{}.npy", np.save),
    "npy, big-endian": lambda: one_each({name: each.astype(">f8") for name, each in WHOLE.items()}, "{}.npy", np.save),
    "save_npz": lambda: one_each(WHOLE, "plant_{}.npz", save_npz),
    "market arrays": lambda: one_each(WHOLE),
    "market coordinates": lambda: one_each(made_sparse(WHOLE), "steel_rail_{}.mtx"),
    "market endings": lambda: one_each(made_sparse(REST | {"N_1": N1, "N_2": N2}), "rail.{}"),
    "market, gzipped": lambda: one_each(made_sparse(WHOLE), "rail-{}.mtx.gz"),
    "a folder": lambda: one_each(WHOLE, "rail/rail.{}") and ["rail"],
    "a folder and one of its files": lambda: ["rail", one_each(WHOLE, "rail/{}.mtx")[0]],
    "files by role": lambda: [f"{role}={name}" for role, name in zip(WHOLE, one_each(WHOLE, "{}_v2"), strict=True)],
    "mixed formats": lambda: mat(without(WHOLE, "E")) + one_each({"E": E}),
    "another A": lambda: [*mat(WHOLE | {"A": ZERO}), "A=" + one_each({"A": A}, "new_{}.mtx")[0]],
    "other names": lambda: [*mat(without(WHOLE, "E", "N2") | {"M": E, "Q": N2}), "E=M", "N2=Q"],
    "swapped names": lambda: [*mat(WHOLE | {"A": E, "E": A}), "A=E", "E=A"],
    "one of two structs": lambda: [*mat({"full": WHOLE, "rough": LINEAR | {"E": ZERO, "D": 1}}), "A=full.A"],
    "one of two in a folder": lambda: (
        one_each(WHOLE, "all/fine.{}") and one_each(LINEAR, "all/coarse.{}") and ["all", "A=fine.A"]
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_matrices(layout):
    assert_read(LAYOUTS[layout]())


def test_what_is_absent_or_blank_is_zero():
    assert "linear" in assert_read(mat(LINEAR | {"E": [], "N": [], "x0": 0, "D": []}), LINEAR).origins["N"]
    assert_read(mat(LINEAR | {"N": cell([], N2)}), LINEAR | {"N2": N2})
    assert_read(mat_73(LINEAR | {"N": cell(np.zeros((0, 0)), N2)}), LINEAR | {"N2": N2})
    assert_read([*mat(LINEAR | {"N2": N2}), "N1=0"], LINEAR | {"N2": N2})
    assert_read([*mat(LINEAR | {"N": N1}), "N1=N", "N2=0"], LINEAR | {"N1": N1})
    assert_read([*mat(WHOLE), "N=0"], REST)


def test_the_E_of_another_struct_is_not_borrowed():
    assert_read([*mat({"full": WHOLE, "plain": LINEAR}), "A=plain.A"], LINEAR)


@pytest.mark.parametrize("write", [mat, npz])
def test_one_input_and_output_may_be_vectors(write):
    assert_read(write({"A": A, "N": N1, "B": B[:, 0], "C": C[0]}), {"A": A, "N1": N1, "B": B[:, :1], "C": C[:1]})


def test_N10_comes_after_N9():
    variables = LINEAR | {"B": np.ones((4, 11))} | {f"N{k}": k * N1 for k in range(1, 12)}
    assert_read(one_each(dict(sorted(variables.items()))), variables)


@pytest.mark.parametrize("dtype", [np.int8, np.float32, bool])
def test_narrow_numbers_become_float64(dtype):
    variables = {name: (3 * value).astype(dtype) for name, value in (LINEAR | {"N1": N1, "N2": N2}).items()}
    assert_read(npz(variables), variables)
    assert_read(mat(variables), variables)


def test_it_says_what_was_read_and_what_was_not():
    reading = assert_read(mat(WHOLE | {"title": "rail", "mesh": {"points": np.ones((9, 2))}, "D": 1}), ignore=["D"])
    assert reading.origins["N"] == "from N1, N2"
    assert reading.ignored == "title, mesh.points, D"
    one_each(WHOLE, "rail/{}.mtx")
    Path("rail/README").write_text("A steel rail.", encoding="utf-8")
    assert assert_read(["rail"]).ignored == "README"


def cut(sources, length):
    Path(sources[0]).write_bytes(Path(sources[0]).read_bytes()[:length])
    return sources


def beside(sources, name, content):
    Path(name).write_bytes(content)
    return sources


def state_space():
    return scipy.io.matlab.MatlabObject(np.array([(A, B, C)], [(name, object) for name in "abc"]), "ss")


def out_of_range():
    matrix = scipy.sparse.csr_matrix(A)
    matrix.indices[3] = 10**6
    scipy.sparse.save_npz("A.npz", matrix)
    return ["A.npz"]


REFUSALS = {
    "there is no N2. Give N2=NAME or N2=FILE, or N2=0": lambda: mat(LINEAR | {"N1": N1, "N3": N2}),
    "there is no N1": lambda: mat(LINEAR | {"N2": N1, "N3": N2}),
    "B has 2 column.*there are N1. If the next is zero, give N2=0": lambda: mat(LINEAR | {"N1": N1}),
    "B has 2 column.*there are N0, N1, N2": lambda: mat(WHOLE | {"N0": A}),
    "has 3 cell": lambda: mat(LINEAR | {"N": cell(N1, N2, N1)}),
    "order is unclear": lambda: mat(LINEAR | {"N": cell(N1, N2, N1, N2).reshape(2, 2)}),
    "Cell 2 of N in plant.mat must be a 4 × 4": lambda: mat(LINEAR | {"N": cell(N1, B)}),
    "single matrix.*N1=N N2=0": lambda: mat(LINEAR | {"N": N1}),
    "first or its last axis": lambda: mat(LINEAR | {"B": A, "N": np.stack([N1, N2, N1, N2])}),
    r"shape \(8, 4\)": lambda: mat(LINEAR | {"N": np.vstack([N1, N2])}),
    "D in plant.mat is not zero.*--ignore D": lambda: mat(WHOLE | {"D": np.ones((3, 2))}),
    "D.mtx is not zero": lambda: one_each(WHOLE, "rail_{}.mtx") + one_each({"D": np.ones((1, 1))}),
    "d in plant.mat is not zero": lambda: mat({"a": A, "b": B, "c": C, "d": np.ones((3, 2))}),
    "discrete-time": lambda: mat({"plant": LINEAR | {"Ts": 0.1}}),
    "quadratic": lambda: mat(WHOLE | {"H": np.ones((4, 16))}),
    "mass matrix.*give E=M. To go on without it, give --ignore M": lambda: mat(without(WHOLE, "E") | {"M": E}),
    "give E=rail.mass": lambda: one_each(without(WHOLE, "E") | {"mass": E}, "rail.{}"),
    "M in plant.npz may be the mass matrix": lambda: npz(LINEAR | {"M": sparse(E)}),
    "shape of N.*N=Ns": lambda: mat(REST | {"Ns": cell(N1, N2)}),
    "second-order": lambda: mat({"M": E, "K": A, "B": B, "C": C}),
    "sys in plant.mat is a MATLAB object.*dssdata": lambda: mat({"sys": state_space()}),
    "Both one.A in plant.mat and two.A in plant.mat could be A.*A=one.A": lambda: mat({"one": WHOLE, "two": WHOLE}),
    "Both N1 in plant.mat and N_1 in plant.mat": lambda: mat(WHOLE | {"N_1": N1}),
    "Both N in plant.mat and N1 in": lambda: mat(WHOLE | {"N": cell(N1, N2)}),
    "Both plant.mat and more.mat have a matrix for E": lambda: mat(WHOLE) + mat({"E": E}, "more.mat"),
    "There is no C among B.*C=NAME": lambda: [*mat({"A": A, "B": B}), "A=A"],
    "C must be outputs × 4. Save its transpose": lambda: mat(WHOLE | {"C": C.T}),
    "E must be 4 × 4.*--ignore E": lambda: mat(WHOLE | {"E": 2e11}),
    "x0 must be 4 × 1": lambda: mat(WHOLE | {"x0": B}),
    "A must be square": lambda: mat(WHOLE | {"A": B}),
    "E is singular": lambda: mat(WHOLE | {"E": ZERO}),
    "A must be finite": lambda: mat(WHOLE | {"A": A * np.nan}),
    "N1 in plant.mat does not hold real numbers": lambda: mat(WHOLE | {"N1": 1j * N1}),
    "A in plant.npz holds Python objects.*save_npz": lambda: npz(WHOLE | {"A": sparse(A)}),
    "plant.pkl is not a MATLAB, NumPy": lambda: beside(["plant.pkl"], "plant.pkl", pickle.dumps(WHOLE)),
    "E.csv is not a MATLAB, NumPy": lambda: one_each(LINEAR) and beside(["."], "E.csv", b"1,0\n0,1\n"),
    "E.mtx is an empty file": lambda: one_each(LINEAR) and beside(["."], "E.mtx", b""),
    "cannot be read as a MATLAB file.*copy or save it again": lambda: cut(mat(WHOLE), -20),
    "cannot be read as a MATLAB 7.3 file": lambda: cut(mat_73(WHOLE), 2000),
    "cannot be read as a NumPy archive": lambda: cut(npz(WHOLE), -20),
    "A.npy is cut off": lambda: cut(one_each(WHOLE, "{}.npy", np.save), -8),
    "cannot be read as a gzip archive": lambda: cut(one_each(WHOLE, "{}.mtx.gz"), -12),
    "A.npz cannot be read": out_of_range,
    "E=Q: there is no variable or file called Q": lambda: [*mat(WHOLE), "E=Q"],
    "K=A is no file": lambda: [*mat(WHOLE), "K=A"],
    "E is given twice": lambda: [*mat(WHOLE), "E=A", "E=N1"],
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_is_doubtful_is_refused_with_its_cause(message):
    sources = REFUSALS[message]()
    with pytest.raises(ValueError, match=message):
        read_system(sources)


def test_version_73_says_what_to_install(monkeypatch):
    Path("plant.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        read_system(["plant.mat"])


@pytest.mark.parametrize("name", ["testsparse_4.2c_SOL2.mat", "testsparse_6.1_SOL2.mat", "testsparse_7.4_GLNX86.mat"])
def test_sparse_matrices_that_matlab_itself_wrote(name):
    if not (SCIPY_SAMPLES / name).exists():
        pytest.skip("SciPy is installed without its samples")
    (variable,) = variables_in(SCIPY_SAMPLES / name)
    np.testing.assert_array_equal(variable.value.toarray(), [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]])


def test_hdf5_that_matlab_itself_wrote():
    pytest.importorskip("h5py")
    if not (SCIPY_SAMPLES / "testhdf5_7.4_GLNX86.mat").exists():
        pytest.skip("SciPy is installed without its samples")
    (variable,) = variables_in(SCIPY_SAMPLES / "testhdf5_7.4_GLNX86.mat")
    np.testing.assert_allclose(variable.value, [np.linspace(0, 2 * np.pi, 9)])


def market_value(text, encoding="utf-8"):
    Path("A.mtx").write_bytes(f"%%MatrixMarket matrix {text}".encode(encoding))
    (variable,) = variables_in(Path("A.mtx"))
    return variable.value.toarray() if scipy.sparse.issparse(variable.value) else variable.value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate integer symmetric\n2 2 2\n1 1 4\n2 1 -1\n", [[4, -1], [-1, 0]]),
        ("coordinate real symmetric\n2 2 2\n1 1 4\n1 2 -1\n", [[4, -1], [-1, 0]]),
        ("coordinate real skew-symmetric\n2 2 1\n2 1 3\n", [[0, -3], [3, 0]]),
        ("coordinate real general\n1 2 3\n1 1 1\n1 2 5\n1 1 2\n", [[3, 5]]),
        ("coordinate real general by Mië\n1 2 0\n", [[0, 0]]),
        ("Coordinate Real General\r\n% Größe\r\n\r\n 1\t2 1 \r\n\r\n1  2\t1.5D+03\r\n% end\r\n", [[0, 1500]]),
        ("array real general\n2 3\n1\n2\n3\n4\n5\n6\n", [[1, 3, 5], [2, 4, 6]]),
        ("array integer symmetric\n3 3\n1\n2\n3\n4\n5\n6\n", [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
        ("array real skew-symmetric\n3 3\n1\n2\n3\n", [[0, -1, -2], [1, 0, -3], [2, 3, 0]]),
    ],
)
def test_matrix_market_values(text, expected):
    for encoding in "utf-8", "utf-8-sig", "utf-16", "cp1252":
        np.testing.assert_array_equal(market_value(text, encoding), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real general\n2 2 3\n1 1 4\n2 1 1\n", "cut off: it has 2 of its 3"),
        ("coordinate real general\n2 2 2\n1 1 4\n2 1", "line 4.*cut off"),
        ("coordinate real general\n% of a rail\n", "cut off before"),
        ("array real general\n2 2\n1\n2\n3\n", "cut off: it has 3 of its 4"),
        ("coordinate real general\n2 2 1\n1 1 4\n2 1 1\n", "has 2 entries, where its header calls for 1"),
        ("coordinate real general\n%\n2 2 3\n1 1 4\n2 1 1,5\n2 2 1\n", "line 5: '2 1 1,5'.*decimal point"),
        ("coordinate real general\n2 2 1\n0 1 4\n", "count from 1"),
        ("coordinate real general\n2 2 1\n1 3 4\n", "row 1 and column 3"),
        ("coordinate real symmetric\n2 2 2\n1 2 4\n2 1 4\n", "both sides of the diagonal"),
        ("coordinate real general\n2 2\n", "rows, columns and entries"),
        ("coordinate real\n2 2 0\n", "starts with"),
    ],
)
def test_matrix_market_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        market_value(text)


def test_a_last_number_that_may_be_cut_off_is_refused():
    with pytest.raises(ValueError, match=r"'1 1 2\.5', so that number may be cut off.*line break"):
        market_value("coordinate real general\n1 1 1\n1 1 2.5")
    assert market_value("coordinate real general\n1 1 1\n1 1 2.5\n") == 2.5


def test_a_pattern_is_no_matrix():
    assert "no values" in market_value("coordinate pattern general\n1 1 1\n1 1\n").fault
