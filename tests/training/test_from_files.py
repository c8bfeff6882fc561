"""Data from tables, and whole runs from a YAML file."""

import shutil
from pathlib import Path

import lightning
import pandas as pd
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from oracles import randn

import sigbilinear as sb
from sigbilinear.training import Regressor, RunsDataModule

pytestmark = pytest.mark.filterwarnings("ignore")
COLUMNS = {"inputs": ["valve", "heat"], "outputs": "level", "time": "t [s]"}
TRAINER = """
seed_everything: 0
trainer:
  max_epochs: 3
  accelerator: cpu
  logger: false
  enable_progress_bar: false
  enable_model_summary: false
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: saved, filename: "{epoch}", save_top_k: -1}
data:
  files: logs/*.csv
  inputs: [valve, heat]
  time: t [s]
  test: other.csv
  batch_size: 2
"""
CONFIGS = {
    "readout": """
  outputs: level
  window: 8
  carry_state: true
model:
  loss: huber
  model:
    class_path: sigbilinear.SignatureModel
    init_args: {inputs: 2, outputs: 1, depth: 2, decay: 1.0}
""",
    "classifier": """
  labels: [0, 1, 2, 0, 1, 2]
model:
  loss: {class_path: torch.nn.CrossEntropyLoss, init_args: {label_smoothing: 0.1}}
  metrics:
    accuracy: {class_path: torchmetrics.classification.MulticlassAccuracy, init_args: {num_classes: 3}}
  model:
    class_path: sigbilinear.training.WithReadout
    init_args:
      outputs: 3
      layer: {class_path: sigbilinear.BilinearRNN, init_args: {input_size: 2, hidden_size: 8}}
""",
    "own network": """
  outputs: level
model:
  model: {class_path: own_network.Network}
""",
}
OWN_NETWORK = """
import torch
class Network(torch.nn.Linear):
    def __init__(self):
        super().__init__(2, 1)
    def forward(self, u, dt):
        return super().forward(u)
"""


def table(seed):
    frame = pd.DataFrame(randn(20 + seed, 3, seed=seed).numpy(), columns=["valve", "heat", "level"])
    return frame.assign(**{"t [s]": 0.5 * frame.index})


@pytest.fixture(autouse=True)
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("logs").mkdir()
    for seed in range(5):
        table(seed).to_csv(f"logs/{seed}.csv", index=False)
    table(5).iloc[:, ::-1].to_csv("other.csv", index=False)


def test_files_give_the_batches_of_their_columns():
    found = RunsDataModule.from_files("logs/*.csv", **COLUMNS, validation=["other.csv"])
    u, y = ([table(seed)[names] for seed in range(6)] for names in (["valve", "heat"], ["level"]))
    expected = RunsDataModule(u[:5], y[:5], 0.5, validation=(u[5:], y[5:], 0.5))
    for name in "train_dataloader", "val_dataloader":
        torch.testing.assert_close(list(getattr(found, name)()), list(getattr(expected, name)()), equal_nan=True)


def test_a_model_learns_its_columns_names_and_is_held_to_them():
    model = sb.SignatureModel(2, 1, 1)
    lightning.Trainer(max_steps=1, barebones=True).fit(Regressor(model), RunsDataModule.from_files("logs/*", **COLUMNS))
    assert (model.input_names, model.output_names) == (("valve", "heat"), ("level",))
    swapped = RunsDataModule.from_files("logs/*", **COLUMNS | {"inputs": ["heat", "valve"]})
    with pytest.raises(ValueError, match="Put the columns in that order"):
        lightning.Trainer(max_steps=1, barebones=True).fit(Regressor(model), swapped)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"files": "log/*.csv"}, "No file is named or matched"),
        ({"validation": "logs/1.csv"}, "both training and validation"),
        ({"labels": [0, 1]}, "either outputs="),
        ({"labels": [0, 1], "outputs": None}, "each of the 5 files; got 2"),
        ({"reading": {"delimiter": ";"}}, "'delimiter' is no option"),
        (
            {"files": ["logs/0.csv", "other.csv"], "inputs": [2, 3], "outputs": 1, "time": None, "dt": 1},
            "another place",
        ),
        ({"files": ["watts.csv", "kilowatts.csv"]}, "'heat' in kW, and watts.csv has it in W"),
    ],
)
def test_mistakes_are_named(options, message):
    for name, unit in ("watts", " W"), ("kilowatts", " kW"):
        table(0).assign(heat=table(0)["heat"].astype(str) + unit).to_csv(f"{name}.csv", index=False)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        RunsDataModule.from_files(**{"files": "logs/*.csv", **COLUMNS, **options})


def command(*arguments):
    arguments = [arguments[0], "--config=run.yaml", *arguments[1:]]
    return LightningCLI(Regressor, RunsDataModule.from_files, args=arguments, save_config_callback=None)


@pytest.mark.parametrize("name", CONFIGS)
def test_a_run_from_a_yaml_file_resumes_and_is_tested(name, monkeypatch):
    Path("run.yaml").write_text(TRAINER + CONFIGS[name].lstrip("\n"), encoding="utf-8")
    Path("own_network.py").write_text(OWN_NETWORK, encoding="utf-8")
    monkeypatch.syspath_prepend(Path.cwd())
    whole = command("fit").model.state_dict()
    shutil.move("saved", "first")
    resumed = command("fit", "--ckpt_path=first/epoch=0.ckpt", "--seed_everything=1")
    assert sorted(path.name for path in Path("saved").iterdir()) == ["epoch=1.ckpt", "epoch=2.ckpt"]
    torch.testing.assert_close(resumed.model.state_dict(), whole)
    tested = command("test", "--ckpt_path=first/epoch=2.ckpt")
    torch.testing.assert_close(tested.model.state_dict(), whole)
    assert tested.trainer.callback_metrics["test_loss"] > 0


def test_a_mistake_in_the_models_options_is_named(capsys):
    Path("run.yaml").write_text(TRAINER + CONFIGS["readout"].lstrip("\n").replace("depth", "dept"), encoding="utf-8")
    with pytest.raises(SystemExit):
        command("fit")
    assert "dept" in capsys.readouterr().err


def test_a_released_checkpoint_resumes():
    Path("run.yaml").write_text(TRAINER + CONFIGS["readout"].lstrip("\n").replace("carry_state: true", ""), "utf-8")
    stored = Path(__file__).parents[1] / "data" / "third_release" / "from_cli.ckpt"
    resumed = command("fit", f"--ckpt_path={stored}")
    assert resumed.trainer.current_epoch == 3 and resumed.model.model.features.order == 13


def test_the_manuals_file_learns_the_example_log():
    root = Path(__file__).parents[2]
    page = (root / "docs" / "training.md").read_text(encoding="utf-8")
    Path("run.yaml").write_text(page.split("```yaml\n")[1].split("```")[0], encoding="utf-8")
    shutil.copytree(root / "examples", "examples")
    done = command("fit", "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false")
    assert done.model.model.domain.error < 0.2
