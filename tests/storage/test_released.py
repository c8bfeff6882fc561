"""What the releases pickled opens, in a process that has imported nothing too, and gives their results."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch

import sigbilinear as sb
from sigbilinear.earlier_names import MOVED

STORED = Path(__file__).parents[1] / "data" / "first_release"
EXPECTED = torch.load(STORED / "expected.pt")["results"]

OPENS_THEM = """
import sys
from pathlib import Path
import torch

def opened(name):
    return torch.load(Path(sys.argv[1], f"{name}.pt"), weights_only=False)

u, results = opened("expected")["u"], {}
for name in "burgers", "ladder", "reaction":
    plant = opened(name)
    results[name] = plant.simulate(u[..., : plant.inputs] / 10, 0.1)
results["balancing"] = opened("balancing").truncate(3)(u, 0.1)
recording = opened("recording")
results["recording"] = {key: torch.tensor(getattr(recording, key)) for key in ("u", "y", "dt", "time")}
results["names"] = recording.input_names, recording.output_names
results["functions"] = [function.__name__ for function in opened("functions")]
results["needed lightning"] = "lightning" in sys.modules

data = opened("data")
results["data"] = [list(data.train_dataloader()), list(data.val_dataloader())]
results["regressor"] = opened("regressor")(u, 0.1)
results["optimiser"] = opened("optimiser").state_dict()["state"]

import lightning
from sigbilinear.training import Regressor

results["checkpoint"] = Regressor.load_from_checkpoint(Path(sys.argv[1], "last.ckpt"), "cpu")(u, 0.1)
midway = Path(sys.argv[1], "midway.ckpt")
resumed = Regressor.load_from_checkpoint(midway, "cpu")
trainer = lightning.Trainer(max_epochs=4, accelerator="cpu", barebones=True)
trainer.fit(resumed, data, ckpt_path=midway)
results["resumed"] = resumed(u, 0.1)
torch.save(results, "results.pt")
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    subprocess.run([sys.executable, "-c", OPENS_THEM, STORED], cwd=folder, check=True, timeout=600)
    return torch.load(folder / "results.pt")


@pytest.mark.parametrize("name", EXPECTED)
def test_it_gives_the_same_results(name, results):
    torch.testing.assert_close(results[name], EXPECTED[name], rtol=1e-6, atol=1e-9, equal_nan=True)


def test_a_recording_is_whole(results):
    table = {"u": [[1], [3], [5]], "y": [[2], [torch.nan], [6]], "dt": 0.5, "time": [0, 0.5, 1]}
    expected = {key: torch.tensor(value) for key, value in table.items()}
    torch.testing.assert_close(results["recording"], expected, equal_nan=True, check_dtype=False)
    assert results["names"] == (("valve",), ("level",))


def test_functions_are_found(results):
    assert results["functions"] == ["export_onnx", "identify", "load", "plot_prediction", "read_recording"]


def test_only_training_loads_lightning(results):
    assert not results["needed lightning"]


@pytest.mark.parametrize(("earlier", "present"), MOVED.items())
def test_an_earlier_name_is_the_same_module(earlier, present):
    assert import_module(f"sigbilinear.{earlier}") is import_module(f"sigbilinear.{present}")


def test_the_names_that_the_released_manual_gave():
    from sigbilinear.layers.filtering import FilterState
    from sigbilinear.layers.report import Report, Stage

    assert (FilterState, Report, Stage) == (
        sb.layers.filtering.FilterState,
        sb.layers.report.Report,
        sb.layers.report.Stage,
    )


def test_a_filter_of_the_second_release_goes_on_as_it_did():
    stored = torch.load(STORED.with_name("second_release") / "filter.pt", weights_only=False)
    forecast = stored["system"].forecast(stored["u"], stored["y"], 0.1, stored["state"], noise_std=0.5, ahead=2)
    torch.testing.assert_close(forecast, stored["forecast"])


def test_no_module_is_marked_private_by_its_name():
    """What is public is listed in a package's `__all__`."""
    package = Path(sb.__file__).parent
    parts = {part for path in package.rglob("*.py") for part in path.relative_to(package).parts}
    assert {part for part in parts if part.startswith("_")} == {"__init__.py", "__main__.py"}


def test_a_balancing_of_the_second_release_truncates_and_projects_as_it_did():
    folder = STORED.with_name("second_release")
    balancing, stored = torch.load(folder / "balancing.pt", weights_only=False), torch.load(folder / "expected.pt")
    outputs = balancing.truncate(3)(stored["u"], 0.1, balancing.project(stored["state"], 3))
    torch.testing.assert_close(outputs, stored["outputs"])
    assert balancing.residual == 0
