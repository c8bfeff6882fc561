"""Windows that start from the state in which the one before them ended."""

from itertools import pairwise

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from oracles import randn, random_system
from torch import nn

import sigbilinear as sb
from sigbilinear.training import Regressor, RunsDataModule, WithReadout

pytestmark = [
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
    pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`"),
]
DT = 0.05
U = [randn(length, 2, seed=length) for length in (23, 7, 40, 12, 5)]
Y = [DT * u.cumsum(0) for u in U]


def trainer(epochs=1, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", enable_checkpointing=bool(options), **quiet, **options
    )


class Lstm(nn.Module):
    def __init__(self):
        super().__init__()
        self.cells = nn.LSTM(2, 2, batch_first=True)

    def forward(self, u, dt, state=None, return_state=False):
        y, last = self.cells(u, None if state is None else tuple(part[None] for part in state))
        return (y, tuple(part[0] for part in last)) if return_state else y


MODELS = {
    "signature": lambda: sb.SignatureModel(2, 2, 2),
    "system": random_system,
    "layer": lambda: WithReadout(sb.BilinearRNN(2, 8, num_layers=2), 2, DT),
    "own": Lstm,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("batch_size", [1, 2, 32])
def test_the_windows_score_as_the_whole_runs_do(name, batch_size):
    model = MODELS[name]().double()
    data = RunsDataModule(U, Y, DT, validation=(U, Y, DT), window=6, carry_state=True, batch_size=batch_size)
    errors = torch.cat([model(u[None], DT)[0] - y for u, y in zip(U, Y, strict=True)]).detach()
    (scores,) = trainer().validate(Regressor(model), data, verbose=False)
    assert scores["val_loss"] == pytest.approx(float(errors.square().mean()))


def test_short_windows_teach_a_long_memory_and_the_domain_has_the_whole_duration():
    model = sb.SignatureModel(2, 2, 1).double()
    trainer(25).fit(Regressor(model), RunsDataModule(U, Y, DT, validation=0, window=4, carry_state=True, batch_size=2))
    assert model.domain.horizon == pytest.approx(40 * DT)
    assert (model(U[2], DT) - Y[2]).abs().max() < 0.01


@pytest.mark.parametrize("warmup", [0, 15])
def test_one_recording_fills_the_batch_only_if_a_warm_up_allows_it(warmup):
    steps = torch.arange(400.0)[:, None]
    data = RunsDataModule(steps, steps, 1.0, validation=0, window=10, warmup=warmup, carry_state=True, batch_size=4)
    batches = list(data.train_dataloader())
    assert {len(batch[0]) for batch in batches} == {4 if warmup else 1}
    scored = torch.cat([y[~y.isnan()] for _, y, _, _ in batches])
    assert sorted(scored.tolist()) == list(range(warmup, 400))
    for (earlier, *_), (u, _, _, continues) in pairwise(batches):
        assert torch.equal(u[continues, 0], earlier[continues, -1] + 1)


def test_a_run_resumes_in_the_middle_of_its_chains(tmp_path):
    def train(path=None, batch_size=2, **options):
        torch.manual_seed(path is not None)
        model = MODELS["layer"]().double()
        data = RunsDataModule(U, Y, DT, validation=0.2, window=5, carry_state=True, batch_size=batch_size)
        trainer(2, **options).fit(Regressor(model), data, ckpt_path=path, weights_only=True)
        return model.state_dict()

    whole = train(callbacks=ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1))
    torch.testing.assert_close(train(tmp_path / "step=2.ckpt"), whole, rtol=1e-12, atol=1e-12)
    with pytest.raises(ValueError, match="same batch size"):
        train(tmp_path / "step=2.ckpt", batch_size=3)


class Stateless(Lstm):
    def forward(self, u, dt):
        return self.cells(u)[0]


class LayersFirst(Lstm):
    def forward(self, u, dt, state=None, return_state=False):
        return self.cells(u, state)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Stateless(), "Stateless.forward must take"),
        (LayersFirst(), "runs on its first axis"),
        (WithReadout(sb.BilinearRNN(2, 8, bidirectional=True), 2), "needs its whole run"),
    ],
)
def test_a_model_that_cannot_carry_a_state_is_told_why(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trainer().fit(Regressor(model), RunsDataModule(U, Y, DT, validation=0, window=6, carry_state=True))
