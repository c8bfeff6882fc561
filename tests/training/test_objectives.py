"""Losses, one target for each run, metrics, and the sequence layer as a model."""

import math

import lightning
import pytest
import torch
import torchmetrics
from oracles import randn
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import sigbilinear as sb
from sigbilinear.training import Regressor, RunsDataModule, WithReadout

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
DT = 0.001


def trainer(epochs=1):
    return lightning.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def loops(count, seed=0):
    """The velocities of circles of any length, and whether each turns left, turns right or runs to and fro."""
    labels, runs = [i % 3 for i in range(count)], []
    for i, label in enumerate(labels):
        angles = torch.linspace(0, 2 * math.pi, 10 + i % 7) + 6 * randn(1, seed=seed + i).float()
        runs.append(torch.stack([angles.cos(), (1, -1, 0)[label] * angles.sin()], dim=1))
    return runs, labels


def layer_model(outputs=3, **options):
    torch.manual_seed(0)
    return WithReadout(sb.BilinearRNN(2, 16, **options), outputs)


@pytest.mark.parametrize(
    "build", [lambda: sb.SignatureModel(2, 3, 2), layer_model, lambda: layer_model(bidirectional=True)]
)
def test_runs_of_any_length_are_classified(build, tmp_path):
    model, run, (new, truth) = build(), trainer(20), loops(30, seed=100)
    metrics = {"accuracy": torchmetrics.Accuracy("multiclass", num_classes=3)}
    data = RunsDataModule(*loops(60), DT, test=(new, truth, DT), batch_size=16)
    run.fit(Regressor(model, lr=0.03, loss="cross_entropy", metrics=metrics), data)
    assert {"train_accuracy", "val_accuracy", "val_loss"} <= set(
        run.callback_metrics
    ) and "val_rmse" not in run.callback_metrics

    run.save_checkpoint(tmp_path / "model.ckpt")
    loaded = Regressor.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True, metrics=metrics)
    final = loaded.model.final if isinstance(model, WithReadout) else lambda u, dt: loaded.model(u, dt)[-1]
    logits = torch.stack([final(u, DT) for u in new]).detach()
    loss, accuracy = (
        functional.cross_entropy(logits, torch.tensor(truth)),
        (logits.argmax(1) == torch.tensor(truth)).double().mean(),
    )
    (tested,) = run.test(loaded, data, verbose=False)
    assert tested == pytest.approx({"test_loss": float(loss), "test_accuracy": float(accuracy)}, rel=1e-3)
    assert accuracy > 0.9
    torch.testing.assert_close(torch.cat(run.predict(loaded, data.test_dataloader())), logits, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("loss", "of_errors"),
    [
        ("mse", torch.square),
        ("mae", torch.abs),
        ("huber", lambda e: torch.where(e.abs() < 1, e * e / 2, e.abs() - 0.5)),
        (nn.L1Loss(reduction="none"), torch.abs),
        (lambda y_hat, y: (y_hat - y).pow(4).mean(), lambda e: e**4),
    ],
    ids=["mse", "mae", "huber", "module", "function"],
)
def test_a_loss_is_the_mean_over_the_measured_values(loss, of_errors):
    u, y, model = randn(7, 5, 2), randn(7, 5, 2, seed=1), sb.SignatureModel(2, 2, 2).double()
    y[0, 2], y[3, 1:, 0], y[6] = math.nan, math.nan, math.nan
    module = Regressor(model, loss=loss, metrics=torchmetrics.R2Score(multioutput="raw_values"))
    (scores,) = trainer().validate(
        module, DataLoader(TensorDataset(u, y, torch.full((7, 5), 0.1, dtype=u.dtype)), 3), verbose=False
    )
    errors = model(u, 0.1).detach() - y
    whole = ~y.isnan().any(-1)
    r2 = 1 - errors[whole].square().mean(0) / y[whole].var(0, correction=0)
    expected = of_errors(errors).nanmean(), errors.square().nanmean().sqrt(), *r2
    assert list(scores.values()) == pytest.approx([float(each) for each in expected], rel=1e-5)


def test_labels_for_every_step_and_two_classes():
    u = randn(64, 12, 2).float()
    labels = (u[..., 0].cumsum(1) > 0).long()
    for outputs, loss, metric in [
        (2, nn.CrossEntropyLoss(), torchmetrics.AUROC("multiclass", num_classes=2)),
        (1, "binary_cross_entropy", torchmetrics.AUROC("binary")),
    ]:
        model, run = sb.SignatureModel(2, outputs, 1), trainer(10)
        run.fit(Regressor(model, loss=loss, metrics={"auroc": metric}), RunsDataModule(u, labels, DT, batch_size=8))
        assert run.callback_metrics["val_auroc"] > 0.99
        assert model.domain.input_range and not model.domain.output_range  # logits may go anywhere


class Pooled(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        self.head = nn.Linear(2, outputs)

    def forward(self, u, dt):
        return self.head((u * dt[..., None]).sum(1))


@pytest.mark.parametrize("own_loader", [False, True])
def test_one_number_for_each_run(own_loader):
    torch.manual_seed(0)
    u = randn(64, 9, 2).float()
    y = u[..., 0].sum(1) / 3
    data = (
        DataLoader(TensorDataset(u, y, torch.ones(64, 9)), 16)
        if own_loader
        else RunsDataModule(u, y, 1.0, batch_size=16)
    )
    pooled, model = Pooled(1), sb.SignatureModel(2, 1, 1)
    for each in pooled, model:
        trainer(30).fit(Regressor(each, lr=0.02), data)
    for y_hat in pooled(u, torch.ones(64, 9)), model(u, 1.0)[:, -1]:
        assert (y_hat[:, 0] - y).abs().max() < 0.1


class Squeezed(Pooled):
    def forward(self, u, dt):
        return self.head(u)[..., 0]


@pytest.mark.parametrize(("model", "length"), [(Squeezed(1), 5), (Pooled(1), 1)], ids=["output", "step"])
def test_an_axis_of_length_one_may_be_missing(model, length):
    u, y, dt = randn(4, length, 2).float(), randn(4, length, seed=1).float(), torch.ones(4, length)
    (scores,) = trainer().validate(Regressor(model), DataLoader(TensorDataset(u, y, dt), 4), verbose=False)
    assert scores["val_loss"] == pytest.approx(float((model(u, dt).detach() - y).square().mean()))


def test_targets_of_runs_are_told_from_those_of_steps():
    def y_shape(u, y, **options):
        return next(iter(RunsDataModule(u, y, DT, validation=0, **options).train_dataloader()))[1].shape

    u = randn(4, 5, 2)
    assert y_shape(u, randn(4)) == y_shape(list(u), [1, 0, 2, 1]) == (4, 1, 1)
    assert y_shape(u, randn(4, 3)) == y_shape(list(u), list(randn(4, 3))) == (4, 1, 3)
    assert y_shape(u, randn(4, 5)) == y_shape(list(u), list(randn(4, 5))) == (4, 5, 1)
    assert y_shape(u, randn(4, 5), per_run=True) == (4, 1, 5)
    assert len(next(iter(RunsDataModule(u, randn(4), DT).val_dataloader()))[0]) == 1


def test_a_loss_that_a_checkpoint_cannot_hold_is_asked_for(tmp_path):
    loss, data, run = nn.CrossEntropyLoss(torch.tensor([1.0, 2.0, 3.0])), RunsDataModule(*loops(12), DT), trainer()
    run.fit(Regressor(layer_model(), loss=loss), data)
    run.save_checkpoint(tmp_path / "model.ckpt")
    without = Regressor.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)
    assert without.model.time_unit == pytest.approx(DT)
    with pytest.raises(ValueError, match="loss=loss"):
        trainer().validate(without, data, verbose=False)
    again = Regressor.load_from_checkpoint(tmp_path / "model.ckpt", loss=nn.CrossEntropyLoss(torch.ones(3)))
    (scores,) = trainer().validate(again, data, verbose=False)
    assert scores["val_loss"] == pytest.approx(float(run.callback_metrics["val_loss"]))


@pytest.mark.parametrize("batch_first", [False, True])
def test_a_bare_layer_trains_or_names_its_wrapper(batch_first):
    torch.manual_seed(0)
    u, layer, dt = randn(8, 6, 2).float(), sb.BilinearRNN(2, 3, batch_first=batch_first), randn(8, 6).abs().float()
    y = torch.stack([layer(run, dt=steps)[0] for run, steps in zip(u, dt, strict=True)]).detach()
    run = trainer()
    run.fit(Regressor(layer, lr=1e-9), RunsDataModule(u, y, dt))
    assert run.callback_metrics["val_rmse"] < 1e-5
    with pytest.raises(ValueError, match=r"WithReadout\(layer, outputs\)"):
        trainer().fit(Regressor(layer), RunsDataModule(u, y[..., :1], dt))


@pytest.mark.parametrize(
    ("outputs", "options", "labels", "message"),
    [
        (3, {}, [0, 1, 2, 1], 'pass loss="cross_entropy"'),
        (3, {"loss": "cross_entropy"}, [1, 2, 3, 1], "from 0 to 2; got 3"),
        (3, {"loss": "cross_entropy"}, [0.5, 1, 2, 1], "whole number from 0 to 2; got 0.5"),
        (1, {"loss": "cross_entropy"}, [0, 1, 0, 1], "binary_cross_entropy"),
        (1, {"loss": "binary_cross_entropy"}, [1, -1, 1, -1], "from 0 to 1; got -1"),
        (1, {"loss": "l3"}, [0, 1, 0, 1], "loss must be one of"),
        (1, {"loss": nn.L1Loss}, [0, 1, 0, 1], r"such as nn.L1Loss\(\)"),
    ],
)
def test_mistakes_are_named(outputs, options, labels, message):
    data = RunsDataModule(randn(4, 5, 2), labels, DT, validation=0)
    with pytest.raises((TypeError, ValueError), match=message):
        trainer().fit(Regressor(sb.SignatureModel(2, outputs, 1), **options), data)
