"""The LightningModule: masked least squares for any `model(u, dt)`."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader

from sigbilinear import devices
from sigbilinear.arguments import checks, step_lengths
from sigbilinear.arguments.checks import Steps
from sigbilinear.layers.base import BilinearModule
from sigbilinear.layers.dense import DenseSystem
from sigbilinear.layers.fitted import DOMAIN_KEY
from sigbilinear.layers.identified import FINDINGS_KEY
from sigbilinear.layers.model import SignatureModel
from sigbilinear.storage import model_json, tensor_shapes
from sigbilinear.training import scaling
from sigbilinear.training.data import RunsDataModule
from sigbilinear.training.domain_recorder import DomainRecorder, unchecked
from sigbilinear.training.optimiser import ScaledAdam

_SURVEYED_BATCHES = 256
_TRUSTED_NUMBERS, _NUMBERS_OF_A_TENSOR = 2**23, 2**12  # the second stands for the cost of its Python objects


def _is_small(description: model_json.Description) -> bool:
    """Whether the described model is cheap enough to build before its tensors are seen."""
    sizes = (math.prod(shape) + _NUMBERS_OF_A_TENSOR for _, shape in tensor_shapes.layout(description))
    return all(total <= _TRUSTED_NUMBERS for total in itertools.accumulate(sizes))


def _fit_for(device: torch.device, batch: Any) -> Any:
    """The batch as it is, but in float32 if the device has no float64."""
    if devices.for_float64(device) == device:
        return batch
    return tree_map_only(Tensor, lambda x: x.float() if x.dtype == torch.float64 else x, batch)


class Regressor(LightningModule):
    """Train `model` in place to minimise the mean of (model(u, dt) − y)² over the values of y that are not NaN.

    Batches are (u, y, dt), as `RunsDataModule` gives them. The optimiser is Adam, with a rate that falls linearly to
    zero over the trainer's `max_epochs` or `max_steps`. It logs "train_loss", "val_loss", "val_rmse", "test_loss" and
    "test_rmse", each over all processes. A system whose first state is constant keeps it so. If the model is one of
    this library's, training sets its `domain`, with the error of the last validation.

    Args:
        model: a `SignatureModel`, a `BilinearSystem`, a `FeedbackSystem`, or any module that maps (u, dt) to y's shape.
        lr: the first learning rate.
        precondition: step each readout in coordinates in which its features are white, and each system's matrices
            relative to their size. The parameters stay the plain ones throughout.
    """

    _unbuilt: model_json.Description | None = None  # of a large model, until its tensors are there to check it against

    def __init__(self, model: nn.Module, *, lr: float = 1e-2, precondition: bool = True) -> None:
        super().__init__()
        if isinstance(model, dict) and "kind" in model:  # what on_save_checkpoint left for load_from_checkpoint
            if _is_small(model):
                model = model_json.blank_model(model)
            else:
                self._unbuilt, model = model, nn.Module()
        if not isinstance(model, nn.Module):
            raise TypeError(
                f"model must be a torch module; got {type(model).__name__}. A checkpoint holds only the weights of a "
                "network of your own, so build it and call load_from_checkpoint(path, model=network)."
            )
        self.model = model
        options = {"lr": checks.positive_number("lr", lr), "precondition": bool(precondition)}
        self.save_hyperparameters(options)
        self._constant: list[DenseSystem] = []
        self._totals: list[Tensor] = []
        self._recorder: DomainRecorder | None = None

    def forward(self, u: Tensor, dt: Steps) -> Tensor:
        return self.model(u, dt)

    def setup(self, stage: str) -> None:
        # Lightning would round the targets and step lengths to half precision, or send float64 to a device without it.
        plugin, device = self.trainer.precision_plugin, self.trainer.strategy.root_device
        if plugin.precision in ("16-true", "bf16-true") or devices.for_float64(device) != device:
            vars(plugin)["convert_input"] = partial(_fit_for, device)

    def teardown(self, stage: str) -> None:
        vars(self.trainer.precision_plugin).pop("convert_input", None)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        model: Any = self.model
        description = model_json.description_of(model) if type(model) in model_json.KINDS else None
        checkpoint.setdefault(self.CHECKPOINT_HYPER_PARAMS_KEY, {})["model"] = description

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **options: Any) -> Any:
        if self._unbuilt is not None:
            own = {name.removeprefix("model."): x for name, x in state_dict.items() if name.startswith("model.")}
            own.pop(DOMAIN_KEY, None)
            own.pop(FINDINGS_KEY, None)
            try:
                tensor_shapes.require_shapes(self._unbuilt, {name: tuple(x.shape) for name, x in own.items()})
                if any(x.numel() * x.element_size() > x.untyped_storage().nbytes() for x in own.values()):
                    raise ValueError("its tensors hold fewer numbers than their shapes claim.")
            except ValueError as error:
                raise ValueError(f"The checkpoint is inconsistent: {error} Save it again.") from None
            self.model, self._unbuilt = model_json.blank_model(self._unbuilt), None
        return super().load_state_dict(state_dict, *args, **options)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not parameters:
            raise ValueError(f"model, a {type(self.model).__name__}, has no trainable parameter; give it a readout.")
        optimiser = ScaledAdam(parameters, self.hparams["lr"])

        def remaining(step: int) -> float:
            # Asking for the length starts the data loader, which must wait until a checkpoint's progress is restored.
            total = self.trainer.estimated_stepping_batches if step else math.inf
            return max(0.0, 1 - step / total) if total > 0 else 1.0

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, remaining)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        if isinstance(self.model, BilinearModule):
            self._recorder = DomainRecorder(self.model, self.trainer.strategy)
        systems = [part for part in self.model.modules() if isinstance(part, DenseSystem)]
        self._constant = [system for system in systems if not system.A[:, 0].any()]
        for optimiser in self.trainer.optimizers:
            # An optimiser with state comes from a checkpoint, which holds its preconditioning too.
            if self.hparams["precondition"] and isinstance(optimiser, ScaledAdam) and not optimiser.state:
                scaling.scale_systems(self.model, optimiser)
                with unchecked(self.model), self._trusting_windows():
                    scaling.whiten_readouts(self.model, self._surveyed_batches(), optimiser, self.trainer.strategy)

    def on_train_epoch_end(self) -> None:
        if self._recorder is not None:
            self._recorder.has_seen_an_epoch = True

    def on_train_end(self) -> None:
        self._recorder = None

    def _surveyed_batches(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        loader: Any = self.trainer.train_dataloader
        if isinstance(loader, DataLoader):  # its workers, if any, are already busy with the first epoch
            loader = copy.copy(loader)
            loader.num_workers = loader.timeout = 0
        for batch in itertools.islice(loader, int(min(_SURVEYED_BATCHES, self.trainer.num_training_batches))):
            yield self._tensors(batch)

    def _trusting_windows(self) -> AbstractContextManager:
        """A `RunsDataModule` has judged its runs whole. The steps of a window may rise as stamps do, and be none."""
        data = getattr(self._trainer, "datamodule", None)
        return step_lengths.growing_steps() if isinstance(data, RunsDataModule) else nullcontext()

    def _tensors(self, batch: Sequence[Any]) -> tuple[Tensor, Tensor, Tensor]:
        """u (B, L, m), y (B, L, p) and dt (B, L), on the model's device. Only a network's u is ever half precision."""
        if not isinstance(batch, tuple | list) or len(batch) != 3:
            raise ValueError(f"A batch must be (u, y, dt), as RunsDataModule gives; got {batch!r:.80}.")
        own = next(self.parameters(), torch.zeros(())).dtype
        dtype = torch.promote_types(own, torch.float32)
        u, y = (devices.to(checks.as_tensor(name, x), self.device, dtype) for name, x in zip("uy", batch, strict=False))
        dt = step_lengths.broadcast(batch[2], y.shape[:-1], dtype, self.device)
        return u if isinstance(self.model, BilinearModule) else u.to(own), y, dt

    def _squares(self, u: Tensor, y: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of the squared errors, and each output's sum and count as float64 (2, p) with no gradient."""
        with unchecked(self.model), self._trusting_windows():
            error, measured = scaling.masked_error(self(u, dt), y, dt)
        squares = error.square().flatten(0, -2).sum(0)
        return squares.sum(), torch.stack(
            [devices.float64(x) for x in (squares.detach(), measured.flatten(0, -2).sum(0))]
        )

    def training_step(self, batch: Sequence[Any], batch_idx: int) -> Tensor:
        u, y, dt = self._tensors(batch)
        squares, totals = self._squares(u, y, dt)
        totals = scaling.summed(totals, self.trainer.strategy)
        total, count = totals.sum(1).tolist()
        if not math.isfinite(total):
            raise FloatingPointError(
                f"The loss is {total} at step {self.global_step}, so training stops before that spoils the weights. "
                "The model overflows on this batch: lower lr, shorten the windows, or scale the data towards 1."
            )
        if self._recorder is not None:
            self._recorder.add(u, y, dt)
        for optimiser in self.trainer.optimizers:
            if isinstance(self.model, SignatureModel) and isinstance(optimiser, ScaledAdam):
                optimiser.follow_error(self.model.readout.weight, (totals[0] / totals[1]).sqrt().unsqueeze(-1))
        if count:
            self.log("train_loss", total / count, prog_bar=True, batch_size=len(u))
        # DDP averages the processes' gradients, whose shares of the measured values differ.
        return squares * (self.trainer.world_size / max(count, 1))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for system in self._constant:
            if system.A.grad is not None:
                system.A.grad[:, 0] = 0
            if system.s0.grad is not None:
                system.s0.grad[0] = 0

    def validation_step(self, batch: Sequence[Any], batch_idx: int, dataloader_idx: int = 0) -> None:
        self._totals.append(self._squares(*self._tensors(batch))[1])

    def test_step(self, batch: Sequence[Any], batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Sequence[Any], batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        u, _, dt = self._tensors(batch)
        with self._trusting_windows():
            return self(u, dt)

    def on_validation_epoch_start(self) -> None:
        self._totals.clear()

    def on_test_epoch_start(self) -> None:
        self._totals.clear()

    def on_validation_epoch_end(self) -> None:
        self._log_totals("val")
        if self._recorder is not None:
            self._recorder.set_error(self._totals)

    def on_test_epoch_end(self) -> None:
        self._log_totals("test")

    def _log_totals(self, stage: str) -> None:
        nothing = torch.zeros(2, dtype=torch.float64, device=devices.for_float64(self.device))
        totals = scaling.summed(sum((each.sum(1) for each in self._totals), nothing), self.trainer.strategy)
        loss = totals[0] / totals[1]
        # The values are the same in every process already, but Lightning warns unless it is asked to make them so.
        self.log(f"{stage}_loss", loss, sync_dist=True)
        self.log(f"{stage}_rmse", loss.sqrt(), sync_dist=True, prog_bar=True)
