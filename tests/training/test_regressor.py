import copy
import math
import os
import signal
import subprocess
import sys

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import sigbilinear as sb
from sigbilinear.layers.identified import IdentifiedSystem
from sigbilinear.training import Regressor, RunsDataModule

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
DT = 0.05


def trainer(epochs, callbacks=(), **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    checkpoints = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    return lightning.Trainer(
        max_epochs=epochs, callbacks=list(callbacks), enable_checkpointing=checkpoints, **quiet | options
    )


def problem(runs=64):
    torch.manual_seed(0)
    u = torch.randn(runs, 20, 2, dtype=torch.float64)
    first, second = (u.cumsum(1) * DT).split(1, dim=-1)
    return u, first.exp() * second.cos() + 0.01 * torch.randn_like(first)


def rmse(model, u, y, dt=DT):
    return float((model(u, dt).detach() - y).square().nanmean().sqrt())


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.core = nn.Linear(2, 2), sb.SignatureModel(2, 1, 2)

    def forward(self, u, dt):
        return self.core(self.encoder(u), dt=dt)


@pytest.mark.parametrize(
    ("dtype", "u_unit", "y_unit"), [(torch.float64, 1, 1), (torch.float32, 1, 1), (torch.float32, 1e4, 1e-6)]
)
def test_a_readout_reaches_the_closed_form_in_any_units(dtype, u_unit, y_unit):
    u, y = problem()
    u, y = (u_unit * u).to(dtype), (y_unit * y).to(dtype)
    y[::3, 5:9] = math.nan
    model = sb.SignatureModel(2, 1, 3).to(dtype)
    best = copy.deepcopy(model).fit(u, y, DT, ridge=0)
    trainer(25).fit(Regressor(model), RunsDataModule(u, y, DT, validation=0, batch_size=8))
    assert rmse(model, u, y) <= 1.05 * rmse(best, u, y)
    assert list(model.state_dict()) == list(best.state_dict())
    assert float(model.horizon) == pytest.approx(1.0)


def test_training_sets_the_domain_and_later_training_widens_it():
    u, y = problem()
    model, fitting = sb.SignatureModel(2, 1, 2).double(), trainer(3)
    fitting.fit(Regressor(model), RunsDataModule(u[:48, :10], y[:48, :10], DT, validation=(u[48:], y[48:], DT)))
    first = model.domain
    assert first.horizon == pytest.approx(0.5) and first.input_spread == pytest.approx(
        u[:48, :10].std((0, 1)), rel=0.01
    )
    assert first.output_error[0] == pytest.approx(float(fitting.callback_metrics["val_rmse"]))
    assert sb.reduce(model, 3).domain.horizon == first.horizon
    trainer(1).fit(Regressor(model), RunsDataModule(u / 10, y, DT, validation=0))
    assert model.domain.horizon == pytest.approx(1.0) and model.domain.input_range == first.input_range
    assert model.domain.error is None


def test_duplicate_and_zero_channels_leave_the_readout_small():
    u, y = problem()
    u = torch.cat([u, u[..., :1], 0 * u[..., :1]], dim=-1).float()
    model = sb.SignatureModel(4, 1, 2)
    with pytest.warns(UserWarning, match="determine only"):
        best = copy.deepcopy(model).fit(u, y, DT, ridge=0)
    trainer(25).fit(Regressor(model), RunsDataModule(u, y, DT, validation=0, batch_size=8))
    assert rmse(model, u, y) <= 1.05 * rmse(best, u, y)
    assert model.readout.weight.abs().max() <= 10 * best.readout.weight.abs().max()


@pytest.mark.parametrize("sample_time", [None, DT])
def test_a_system_learns_from_windows_and_keeps_its_constant_state(sample_time):
    torch.manual_seed(0)
    A = torch.tensor([[[0, 0], [1, -8.0]], [[0, 0], [3, 0.5]]])
    C, s0, u = torch.tensor([[0.5, 1]]), torch.tensor([1.0, 0]), torch.randn(600, 1)
    y = sb.BilinearSystem(A, C, torch.tensor([1.0, 2]), sample_time=sample_time)(u, DT).detach()
    system = IdentifiedSystem(1.2 * A, 0.8 * C, s0, sample_time=sample_time)
    before = rmse(system, u, y.index_fill(0, torch.arange(20), math.nan))
    run = trainer(50)
    run.fit(Regressor(system), RunsDataModule(u, y, DT, window=40, warmup=20, batch_size=8))
    assert run.callback_metrics["val_rmse"] < 0.05 * before
    assert not system.A[:, 0].any() and system.s0[0] == 1


def test_a_network_trains_on_a_plain_loader_and_loads_given_its_architecture(tmp_path):
    u, y = problem()
    net, path = Network(), tmp_path / "net.ckpt"
    encoder = net.encoder.weight.detach().clone()
    run = trainer(50)
    run.fit(Regressor(net), DataLoader(TensorDataset(u, y, torch.full((64, 20), DT)), batch_size=8))
    assert rmse(net, u.float(), y) < 0.25 * y.std()
    assert not torch.equal(net.encoder.weight, encoder)
    run.save_checkpoint(path)
    loaded = Regressor.load_from_checkpoint(path, model=Network(), weights_only=True)
    assert torch.equal(loaded(u.float(), DT), net(u.float(), DT))
    with pytest.raises(TypeError, match="model=network"):
        Regressor.load_from_checkpoint(path)


def test_metrics_early_stopping_and_the_best_checkpoint(tmp_path):
    u, y = problem()
    ragged = [u[i, : 5 + i] for i in range(11)], [y[i, : 5 + i].clone() for i in range(11)]
    ragged[1][3][2:] = math.nan
    data = RunsDataModule(u[11:], y[11:], DT, validation=(*ragged, DT), batch_size=4)
    best, stop = ModelCheckpoint(tmp_path, monitor="val_loss"), EarlyStopping("val_rmse", min_delta=0.05, patience=2)
    run = trainer(100, [best, stop], logger=CSVLogger(tmp_path), log_every_n_steps=5)
    run.fit(Regressor(sb.SignatureModel(2, 1, 2, poles=[-1 + 1j]).double(), lr=0.02), data)
    assert 2 <= stop.stopped_epoch < 50
    loaded = Regressor.load_from_checkpoint(best.best_model_path, weights_only=True)
    assert loaded.hparams["lr"] == 0.02 and loaded.model.readout.weight.dtype == torch.float64
    errors = torch.cat([loaded.model(a, DT).detach() - b for a, b in zip(*ragged, strict=True)])
    expected = float(errors.square().nanmean())
    assert float(best.best_model_score) == pytest.approx(expected, rel=1e-6)
    (tested,) = run.test(loaded, data.val_dataloader(), verbose=False)
    assert tested == pytest.approx({"test_loss": expected, "test_rmse": expected**0.5}, rel=1e-6)


def test_mistakes_get_errors_and_leave_the_weights():
    u, y = problem(8)
    data = RunsDataModule(u, y, DT, validation=0)
    with pytest.raises(ValueError, match=r"y's shape, \(8, 20, 1\); got \(8, 20, 2\)"):
        trainer(1).fit(Regressor(sb.SignatureModel(2, 2, 1)), data)
    with pytest.raises(ValueError, match="no trainable parameter"):
        trainer(1).fit(Regressor(sb.Signature(2, 1)), data)
    unstable = sb.BilinearSystem(torch.full((3, 1, 1), 500.0), torch.ones(1, 1), torch.ones(1))
    with pytest.raises(FloatingPointError, match="lower lr"):
        trainer(1).fit(Regressor(unstable), data)
    assert (unstable.A == 500).all()


def test_importing_the_package_loads_neither_lightning_nor_onnx():
    code = "import sys, sigbilinear.export, sigbilinear.storage; print({'lightning', 'onnx'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], encoding="utf-8", errors="replace", timeout=120).strip()
        == "set()"
    )


def train(callbacks=(), checkpoint=None, workers=0):
    """Four epochs of five batches. A resumed run builds other weights, so all must come from the checkpoint."""
    u, y = problem(40)
    torch.manual_seed(checkpoint is not None)
    net = Network().double()
    data = RunsDataModule(u, y, DT, batch_size=8, num_workers=workers)
    trainer(4, callbacks).fit(Regressor(net), data, ckpt_path=checkpoint, weights_only=True)
    return net.state_dict()


def train_until_killed(folder):
    def kill(run, *_):
        if run.global_step == 13:
            os.kill(os.getpid(), signal.SIGKILL)

    by_epoch = ModelCheckpoint(folder, "{step}-epoch")
    by_step = ModelCheckpoint(folder, "{step}", every_n_train_steps=2, save_top_k=-1)
    train([by_epoch, by_step, LambdaCallback(on_train_batch_start=kill)])


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed")
    child = subprocess.run(
        [sys.executable, __file__, folder],
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=300,
        check=False,
    )
    assert child.returncode == -signal.SIGKILL, child.stderr
    return folder, train()


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("name", ["step=10-epoch", "step=10", "step=12"], ids=["epoch", "last batch", "mid-epoch"])
def test_a_killed_run_resumes_to_the_same_weights(name, workers, killed):
    folder, uninterrupted = killed
    torch.testing.assert_close(train([], folder / f"{name}.ckpt", workers), uninterrupted, rtol=1e-12, atol=1e-12)


if __name__ == "__main__":
    train_until_killed(sys.argv[1])
