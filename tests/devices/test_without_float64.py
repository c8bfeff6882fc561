"""The public API on a simulated device that has no float64, as Apple's GPUs, against the CPU."""

import copy

import lightning
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from oracles import randn, random_feedback, random_model, random_system
from simulated_cuda import MPS, SimulatedMps
from sparse_oracles import random_sparse

import sigbilinear as sb
from sigbilinear.layers.identified import IdentifiedSystem
from sigbilinear.training import Regressor, RunsDataModule

DT = 0.05
U = randn(12, 20, 2)
Y = random_system()(U, DT).detach()
MODELS = {
    "signature": lambda: random_model(outputs=2, depth=2),
    "fading": lambda: random_model(outputs=2, depth=2, decay=1.0),
    "system": random_system,
    "feedback": lambda: random_feedback(max_step=DT / 2),
    "identified": lambda: IdentifiedSystem(*random_system().parameters(), sample_time=DT),
}


def assert_same_there(work, model):
    """`work(model, u, y)` gives a tensor on the device, with the CPU's values."""
    model, u, y = model.float(), U.float(), Y.float()
    expected = work(copy.deepcopy(model), u, y)
    with SimulatedMps():
        actual = work(model.to(MPS), u.to(MPS), y.to(MPS))
        assert actual.device == MPS
        torch.testing.assert_close(actual.cpu(), expected, rtol=1e-3, atol=1e-4)


def test_the_simulated_device_refuses_what_apples_does():
    with SimulatedMps():
        for call in lambda: U.to(MPS), lambda: U.float().to(MPS).double():
            with pytest.raises(TypeError, match="float64"):
                call()
        with pytest.raises(NotImplementedError):
            torch.linalg.matrix_exp(torch.eye(2, device=MPS))


@pytest.mark.parametrize("name", MODELS)
def test_the_twins_take_arrays_in_float64(name):
    model = MODELS[name]()
    getattr(model, "features", model).backend = "torch"
    assert_same_there(lambda model, u, y: model(U.numpy(), [DT] * 20), model)


def test_the_sequence_layers_twin():
    assert_same_there(lambda layer, u, y: layer(u, dt=[DT] * 12)[0], sb.BilinearRNN(2, 11, backend="torch"))


@pytest.mark.parametrize("name", ["signature", "fading"])
@pytest.mark.parametrize("on_host", [False, True])
def test_fit(name, on_host):
    assert_same_there(
        lambda model, u, y: model.fit(*((U, Y) if on_host else (u, y)), DT, ridge="auto")(u, DT), MODELS[name]()
    )


@pytest.mark.parametrize("name", [name for name in MODELS if name != "feedback"])
@pytest.mark.parametrize("on_data", [False, True])
def test_reduce(name, on_data):
    def work(model, u, y):
        options = {"data": (u, DT)} if on_data else {"horizon": 1.0, "check": (u, DT)}
        return sb.reduce(model, order=4, **options)(u, DT)

    assert_same_there(work, MODELS[name]())


def test_a_sparse_system_is_run_and_reduced():
    def work(plant, u, y):
        return torch.stack([model(u[0, :2], DT) for model in (plant, sb.reduce(plant, 3, 0.1))])

    assert_same_there(work, random_sparse(130))


def test_certificates_and_optimising():
    def work(model, u, y):
        small = sb.reduce(model, 3, 0.2, optimise=True, iterations=1, initial_states=u[0, : model.order])
        return u.new_tensor([sb.error_bound(model, small, 0.2, 0.0), sb.expected_error(model, small, 0.2, 0.5)])

    assert_same_there(work, MODELS["identified"]())


@pytest.mark.parametrize("name", ["system", "feedback", "identified"])
def test_infer_state(name):
    assert_same_there(lambda model, u, y: model.infer_state(u, y, DT), MODELS[name]())


@pytest.mark.parametrize("name", ["system", "feedback", "identified"])
def test_forecast(name):
    def work(model, u, y):
        state = model.forecast(u, y, DT, noise_std=0.1, process_cov=1.0, return_state=True)[2]
        return model.forecast(u, y, DT, state, noise_std=0.1, process_cov=1.0)[0]

    assert_same_there(work, MODELS[name]())


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
@pytest.mark.parametrize("name", ["signature", "system"])
def test_lightning_with_data_in_float64(name):
    def work(model, u, y):
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
        trainer = lightning.Trainer(max_epochs=2, strategy=SingleDeviceStrategy(u.device, AnyDevice()), **quiet)
        trainer.fit(Regressor(model), RunsDataModule(U, Y, DT, batch_size=4))
        return model.to(u.device)(u, DT)

    assert_same_there(work, MODELS[name]())
