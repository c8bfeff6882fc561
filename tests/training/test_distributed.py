"""Two gloo processes on the loopback interface run this file as a script, once. The tests read what they found."""

import datetime
import math
import os
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import lightning
import pytest
import torch
import torch.distributed as dist
import torchmetrics
from lightning.pytorch.callbacks import LambdaCallback

import sigbilinear as sb
from sigbilinear.training import Regressor, RunsDataModule, WithReadout

LOOPBACK = next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), None)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (LOOPBACK and dist.is_available()), reason="needs gloo and an interface lo or lo0"),
]
DT = 0.05
KINDS = "readout", "system", "layer", "classifier", "carried"
# The number of runs that the first process holds, of 30, and the ridge.
FITS = {
    "uneven": (7, 0.0),
    "empty first": (0, 0.0),
    "empty list": (30, 0.0),
    "missing": (12, 0.0),
    "duplicate": (11, 0.0),
    "duplicate and missing": (11, 0.0),
    "ridge": (7, 1e-3),
    "validated ridge": (7, "auto"),
}


def problem(case=""):
    torch.manual_seed(0)
    u = torch.randn(30, 20, 2, dtype=torch.float64)
    y = (u.cumsum(1) * DT).exp().cumprod(-1) + 0.1 * torch.randn_like(u)
    if "duplicate" in case:
        u[..., 1] = u[..., 0]
    if "missing" in case:
        y[:5, 3:, 0] = y[4:9, :6, 1] = math.nan
    return u, y


def fit(case, rank=None):
    (u, y), (cut, ridge) = problem(case), FITS[case]
    shard = slice(None) if rank is None else (slice(cut), slice(cut, None))[rank]
    data = (list(u[shard]), list(y[shard])) if "list" in case else (u[shard], y[shard])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = sb.SignatureModel(2, 2, 3).double().fit(*data, DT, ridge=ridge, distributed=rank is not None)
    deficient = any("determine only" in str(warning.message) for warning in caught)
    return {"y": model(u, DT).detach(), "horizon": model.horizon, "deficient": deficient}


def refusal(case, rank):
    u, y = problem()
    if case == "nothing measured":
        y[:] = math.nan
    elif rank == 1:
        u[2, 3, 1] = {"nan": math.nan, "overflow": 1e200}[case]
    model = sb.SignatureModel(2, 2, 3).double()
    before = model.readout.weight.clone()
    with pytest.raises(ValueError) as error:
        model.fit(u, y, DT, distributed=True)
    assert torch.equal(model.readout.weight, before)
    return str(error.value)


class Recurrent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.head = sb.BilinearRNN(2, 11, batch_first=True), torch.nn.Linear(11, 2)

    def forward(self, u, dt):
        return self.head(self.layer(u, dt=dt / DT)[0])


def network(kind):
    torch.manual_seed(1)
    if kind == "layer":
        return Recurrent().double()
    if kind in ("classifier", "carried"):
        return WithReadout(sb.BilinearRNN(2, 11), 2).double()
    if kind == "readout":
        return sb.SignatureModel(2, 2, 2).double()
    return sb.BilinearSystem(torch.randn(3, 3, 3) / 2, torch.randn(2, 3), torch.randn(3)).double()


def train(kind, ranks, folder):
    """25 ragged runs in global batches of 8, so that the last batch leaves the second process without a run."""
    u, y = ([run[: 20 - i % 7] for i, run in enumerate(x)] for x in problem("missing"))
    options = {}
    if kind == "classifier":
        y = [int(run[:, 0].sum() > 0) for run in u]
        options = {"loss": "cross_entropy", "metrics": torchmetrics.Accuracy("multiclass", num_classes=2)}
    windows = {"window": 12, "carry_state": True} if kind == "carried" else {}
    data = RunsDataModule(u[:25], y[:25], DT, validation=(u[25:], y[25:], DT), batch_size=8 // ranks, **windows)
    model, gradients = network(kind), []
    record = LambdaCallback(
        on_before_optimizer_step=lambda *_: gradients.append([p.grad.clone() for p in model.parameters()])
    )
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    strategy = "ddp" if ranks > 1 else "auto"
    trainer = lightning.Trainer(
        max_epochs=2, accelerator="cpu", devices=ranks, strategy=strategy, callbacks=record, **quiet
    )
    trainer.fit(Regressor(model, **options), data)
    trainer.save_checkpoint(folder / f"{kind}.ckpt", weights_only=False)
    whitenings = [state["whitening"] for state in trainer.optimizers[0].state.values() if "whitening" in state]
    found = {"gradients": gradients, "weights": model.state_dict(), "metrics": dict(trainer.callback_metrics)}
    if kind == "carried":  # the processes' rows alternate
        states = torch.load(folder / "carried.ckpt")["carried_state"][0]
        found["states"] = states.transpose(0, 1).flatten(0, 1)
    return found, whitenings


def work(rank, folder):
    store, patience = (folder / "store").as_uri(), datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", store, timeout=patience, world_size=2, rank=rank)
    results = {case: refusal(case, rank) for case in ("nan", "overflow", "nothing measured")}
    results |= {case: fit(case, rank) for case in FITS}
    results |= {kind: train(kind, 2, folder) for kind in KINDS}
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    shared = {**os.environ, "GLOO_SOCKET_IFNAME": LOOPBACK, "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    children = [subprocess.Popen([sys.executable, __file__, folder], env=shared | {"LOCAL_RANK": r}) for r in "01"]
    try:
        assert [child.wait(timeout=300) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("case", [case for case in FITS if case != "validated ridge"])
def test_a_sharded_fit_gives_the_one_process_predictions(case, results):
    expected = fit(case)
    assert expected["deficient"] == ("duplicate" in case)
    for result in results:
        torch.testing.assert_close(result[case], expected, rtol=0, atol=1e-8)


def test_the_processes_agree_on_a_validated_ridge(results):
    first, second = (result["validated ridge"]["y"] for result in results)
    assert torch.equal(first, second)
    assert (first - problem()[1]).std() < 0.12  # the noise is 0.1


def test_bad_data_in_one_process_raises_in_both(results):
    assert "Another process refused" in results[0]["nan"]
    assert "u[2, 3, 1] is nan" in results[1]["nan"]
    for result in results:
        assert "features overflow" in result["overflow"]
        assert "no measured value" in result["nothing measured"]


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_ddp_gives_the_one_process_gradients_weights_and_metrics(kind, results, tmp_path):
    expected, _ = train(kind, 1, tmp_path)
    assert len(expected["gradients"]) == (16 if kind == "carried" else 8)
    for result in results:
        torch.testing.assert_close(result[kind][0], expected, rtol=1e-9, atol=1e-11)


def test_the_processes_share_one_preconditioner(results):
    (first,), (second,) = (result["readout"][1] for result in results)
    assert torch.equal(first, second)


if __name__ == "__main__":
    work(int(os.environ["LOCAL_RANK"]), Path(sys.argv[1]))
