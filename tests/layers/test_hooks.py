"""Pruned, parametrised and hooked parts act as in torch's own modules. The oracle is a module with plain weights."""

import copy
from contextlib import ExitStack

import lightning
import pytest
import torch
from oracles import randn, random_feedback, random_layer, random_model, random_system, relative_error
from torch import nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook
from torch.nn.utils import parametrizations, parametrize, prune

import sigbilinear as sb
from sigbilinear.training import Regressor, RunsDataModule

U = randn(3, 5, 2)


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


def pruned_and_then_changed(layer, stack):
    prune.identity(layer, "weight")
    layer.weight_orig.data *= 2


def normalised_and_then_changed(layer, stack):
    with pytest.warns(FutureWarning):
        nn.utils.weight_norm(layer)
    layer.weight_g.data *= 2


def with_another_forward(layer, stack):
    layer.forward = lambda x: nn.Linear.forward(layer, 2 * x)


def with_a_patched_class(layer, stack):
    forward = nn.Linear.forward
    patch = stack.enter_context(pytest.MonkeyPatch.context())
    patch.setattr(nn.Linear, "forward", lambda self, x: forward(self, 2 * x if self is layer else x))


def with_a_global_hook(layer, stack):
    stack.enter_context(register_module_forward_pre_hook(lambda part, args: 2 * args[0] if part is layer else None))


# Each has the effect of doubling the layer's weight.
CHANGES = {
    "pruned": pruned_and_then_changed,
    "normalised": normalised_and_then_changed,
    "parametrised": lambda layer, stack: parametrize.register_parametrization(layer, "weight", Doubled()),
    "hooked": lambda layer, stack: layer.register_forward_pre_hook(lambda _, args: 2 * args[0]),
    "another forward": with_another_forward,
    "patched class": with_a_patched_class,
    "global hook": with_a_global_hook,
}
PARTS = {
    "readout": (random_model, "readout"),
    "projection": (lambda: random_layer(2, 8, batch_first=True), "blocks.0.projection"),
    "gate": (lambda: random_layer(2, 8, batch_first=True), "blocks.0.gate"),
}


def with_input_gradient(module, u):
    u = u.clone().requires_grad_()
    y = module(u, dt=0.5)
    y = y[0] if isinstance(y, tuple) else y
    y.sum().backward()
    return y, u.grad


@pytest.mark.parametrize(
    ("own", "given"),
    [(torch.float32, torch.float32), (torch.float32, torch.float64), (torch.bfloat16, torch.bfloat16)],
    ids=str,
)
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("part", PARTS)
def test_an_altered_part_counts_in_any_precision_and_at_any_length(part, change, own, given):
    build, name = PARTS[part]
    module = build()
    plain = copy.deepcopy(module).to(own)
    plain.get_submodule(name).weight.data *= 2
    with ExitStack() as stack:
        CHANGES[change](module.get_submodule(name), stack)
        module.to(own)
        for length in 1, 5:
            u = U[:, :length].to(given)
            for found, expected in zip(with_input_gradient(module, u), with_input_gradient(plain, u), strict=True):
                assert found.dtype == given
                assert relative_error(found, expected) < 10 * torch.finfo(own).eps
    assert all(parameter.grad.any() for parameter in module.get_submodule(name).parameters())


@pytest.mark.parametrize("length", [1, 5])
def test_hooks_see_the_submodules_and_change_nothing_by_looking(length):
    for module, names in (random_model(), "Signature Linear"), (random_layer(2, 8), "Linear Linear Blocks"):
        u = U[0, :length]
        expected = module(u, dt=0.5)
        seen = []
        with register_module_forward_hook(lambda part, *_, seen=seen: seen.append(type(part).__name__)):
            torch.testing.assert_close(module(u, dt=0.5), expected)
        assert seen == [*names.split(), type(module).__name__]


def test_a_pruned_model_compiles_steps_integrates_and_reduces_with_its_present_weights():
    model = random_model()
    plain = copy.deepcopy(model)
    plain.readout.weight.data *= 2
    uses = (
        lambda each: torch.compile(each, fullgraph=True, backend="eager")(U, 0.1),
        lambda each: each.step(U[0], 0.1),
        lambda each: each.integrate(lambda t: U[0, 0] * t, [1.0]),
        lambda each: sb.reduce(each, 4, 1.0)(U, 0.1),
    )
    for use in uses:
        pruned = copy.deepcopy(model)
        pruned_and_then_changed(pruned.readout, None)
        torch.testing.assert_close(use(pruned), use(plain))


@pytest.mark.parametrize(
    ("build", "name", "use"),
    [
        (random_system, "A", lambda system: system.step(U[0], 0.1)),
        (random_system, "C", lambda system: system.integrate(lambda t: U[0, 0] * t, [1.0])),
        (random_system, "C", lambda system: system.infer_state(U, U, 0.1)),
        (random_system, "A", lambda system: sb.reduce(system, 4, 0.1)(U, 0.01)),
        (lambda: random_feedback(max_step=0.1), "K", lambda system: system.forecast(U, U, 0.1, noise_std=1.0)),
    ],
)
def test_every_method_of_a_pruned_system_takes_its_present_weights(build, name, use):
    system = build()
    plain = copy.deepcopy(system)
    plain.get_parameter(name).data *= 2
    prune.identity(system, name)
    system.get_parameter(f"{name}_orig").data *= 2
    torch.testing.assert_close(use(system), use(plain))


def test_the_system_of_a_pruned_layer_has_its_present_weights():
    layer = random_layer(2, 8, gated=False, batch_first=True)
    head = nn.Linear(8, 1).double()
    for part in layer.blocks[0].projection, head:
        pruned_and_then_changed(part, None)
    torch.testing.assert_close(layer.system(head)(U, 1.0), head(layer(U)[0]))


def test_a_readout_that_is_no_matrix_is_called_but_not_reduced():
    model = random_model()
    model.readout = nn.Linear(model.order, 1).double()
    torch.testing.assert_close(model(U, 0.1), model.readout(model.features(U, 0.1)))
    with pytest.raises(ValueError, match=r"not readout\.weight times its features"):
        sb.reduce(model, 4, 1.0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "alter", [lambda layer: prune.random_unstructured(layer, "weight", 1), parametrizations.weight_norm]
)
def test_a_computed_weight_cannot_be_fitted_but_trains(alter):
    torch.manual_seed(0)
    model = random_model(depth=1)
    alter(model.readout)
    y = torch.zeros_like(U[..., :1])
    before = model(U, 0.1).detach()
    with pytest.raises(ValueError, match="pruned or parametrised"):
        model.fit(U, y, 0.1)
    assert torch.equal(model(U, 0.1), before) and model.domain is None
    trainer = lightning.Trainer(max_epochs=30, accelerator="cpu", barebones=True)
    trainer.fit(Regressor(model, lr=0.1), RunsDataModule(U, y, 0.1, validation=0))
    model.domain = None
    assert model(U, 0.1).norm() < before.norm() / 2
