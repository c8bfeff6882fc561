"""Trainer options and surroundings that change how batches arrive and how processes talk."""

import multiprocessing
import subprocess
import sys

import lightning
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import LambdaCallback
from oracles import randn, random_system
from torch import nn
from torch.testing._internal.distributed import fake_pg  # noqa: F401  (registers the back end)

import sigbilinear as sb
from sigbilinear.training import Regressor, RunsDataModule

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
DT = 0.013  # bfloat16 rounds it by more than a sampled system allows
U = randn(40, 20, 2, dtype=torch.float32)
Y = random_system(outputs=1, size=3.0).float()(U, DT).detach()


def trained(model, data, epochs, **options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", devices=1, **quiet, **options)
    trainer.fit(Regressor(model), data)
    return trainer


def test_overfit_batches_repeats_the_same_batches():
    seen = []
    record = LambdaCallback(on_train_batch_start=lambda trainer, module, batch, number: seen.append(batch[0]))
    data = RunsDataModule(U, Y, DT, validation=(U, Y, DT), batch_size=4)
    trained(sb.SignatureModel(2, 1, 2), data, 3, overfit_batches=2, callbacks=record)
    assert torch.equal(torch.cat(seen), U[:8].repeat(3, 1, 1))


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.head = sb.BilinearRNN(2, 8, batch_first=True), nn.Linear(8, 1)

    def forward(self, u, dt):
        return self.head(self.layer(u, dt=dt / DT)[0])


@pytest.mark.parametrize(
    "build",
    [lambda: random_system(outputs=1, seed=5, sample_time=DT).float(), lambda: sb.SignatureModel(2, 1, 2), Network],
    ids=["sampled", "signature", "network"],
)
def test_true_bfloat16_trains_on_exact_step_lengths(build):
    torch.manual_seed(0)
    model, steps = build(), set()
    before = float((model(U, DT).detach() - Y).square().mean())
    model.register_forward_pre_hook(lambda module, args: steps.update(args[1].unique().tolist()))
    trainer = trained(model, RunsDataModule(U, Y, DT, batch_size=4), 10, precision="bf16-true")
    assert steps == {float(torch.tensor(DT))}
    assert next(model.parameters()).dtype == torch.bfloat16
    assert trainer.callback_metrics["val_loss"] < before / 4
    assert trainer.precision_plugin.convert_input(U).dtype == torch.bfloat16


def test_one_device_leaves_someone_elses_process_group_alone(monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("a collective was called")

    def weights():
        torch.manual_seed(0)
        model = sb.SignatureModel(2, 1, 2)
        trained(model, RunsDataModule(U, Y, DT), 2)
        return model.state_dict()

    expected = weights()
    dist.init_process_group("fake", store=dist.HashStore(), rank=0, world_size=2)
    try:
        for name in "all_reduce", "broadcast", "all_gather", "barrier":
            monkeypatch.setattr(dist, name, refuse)
        torch.testing.assert_close(weights(), expected)
    finally:
        dist.destroy_process_group()


SCRIPT = """
import multiprocessing, torch
from sigbilinear.training import RunsDataModule

if __name__ == "__main__":
    multiprocessing.set_start_method("forkserver")
    u = [torch.randn(20 + i, 2) for i in range(150)]
    options = {"window": 15, "warmup": 3, "batch_size": 64}
    plain, sent = (RunsDataModule(u, [x[:, :1] for x in u], 0.1, num_workers=n, **options) for n in (0, 1))
    batches = [list(data.train_dataloader()) for data in (plain, sent)]
    torch.testing.assert_close(*batches, equal_nan=True)
    print(len(batches[1]))
"""


@pytest.mark.skipif("forkserver" not in multiprocessing.get_all_start_methods(), reason="needs forkserver")
@pytest.mark.slow
def test_many_listed_recordings_reach_a_worker_under_forkserver(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, encoding="utf-8", errors="replace"
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 10
