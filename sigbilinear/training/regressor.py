"""The LightningModule: a loss over the measured values, for any `model(u, dt)`."""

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
from sigbilinear.layers.model import SignatureModel
from sigbilinear.training import calling, checkpoints, scaling
from sigbilinear.training.calling import Batch, Caller
from sigbilinear.training.checkpoints import Described
from sigbilinear.training.data import RunsDataModule
from sigbilinear.training.domain_recorder import DomainRecorder, unchecked
from sigbilinear.training.objective import Loss, Metrics, Objective, Score
from sigbilinear.training.optimiser import ScaledAdam

_SURVEYED_BATCHES = 256
_OWN_LOSS, _CARRIED = "has_own_loss", "carried_state"  # keys of a checkpoint


def _fit_for(device: torch.device, batch: Any) -> Any:
    """The batch as it is, but in float32 if the device has no float64."""
    if devices.for_float64(device) == device:
        return batch
    return tree_map_only(Tensor, lambda x: x.float() if x.dtype == torch.float64 else x, batch)


class Regressor(LightningModule):
    """Train `model` in place to minimise the mean loss over the values of y that are not NaN.

    Batches are (u, y, dt), as `RunsDataModule` gives them. The optimiser is Adam, with a rate that falls linearly to
    zero over the trainer's `max_epochs` or `max_steps`. It logs "train_loss", "val_loss" and "test_loss", and unless it
    classifies "val_rmse" and "test_rmse", each over all processes. A system whose first state is constant keeps it so.
    If the model is one of this library's, training sets its `domain`, with the error of the last validation.

    Args:
        model: a `SignatureModel`, a `BilinearSystem`, a `FeedbackSystem`, a `WithReadout`, a `BilinearRNN`, or any
            module that maps (u, dt) to an output for each step, or for each run.
        lr: the first learning rate.
        precondition: step each readout in coordinates in which its features are white, and each system's matrices
            relative to their size. The parameters stay the plain ones throughout.
        loss: "mse" (the default), "mae", "huber", "cross_entropy" or "binary_cross_entropy"; or a function or module
            that takes the predictions and the targets of the measured rows, and gives their mean loss.
        metrics: of torchmetrics. Each is logged after every epoch, with "train_", "val_" or "test_" before its name.
    """

    _recorder: DomainRecorder | None = None  # during training
    _unbuilt: Any = None  # the description of a large model, until its tensors are there to check it against

    def __init__(
        self,
        model: nn.Module | Described | None = None,
        *,
        lr: float = 1e-2,
        precondition: bool = True,
        loss: Loss | None = None,
        metrics: Metrics | None = None,
    ) -> None:
        super().__init__()
        if isinstance(model, dict) and "kind" in model:  # what on_save_checkpoint left for load_from_checkpoint
            description = dict(model)
            if checkpoints.is_small(description):
                model = checkpoints.blank_model(description)
            else:
                self._unbuilt, model = description, nn.Module()
        if not isinstance(model, nn.Module):
            raise TypeError(
                f"model must be a torch module; got {type(model).__name__}. A checkpoint holds only the weights of a "
                "network of your own, so build it and call load_from_checkpoint(path, model=network)."
            )
        self.model = model
        self.objective = Objective(loss, metrics)
        options: dict[str, Any] = {"lr": checks.positive_number("lr", lr), "precondition": bool(precondition)}
        self.save_hyperparameters(options | ({"loss": loss} if isinstance(loss, str) else {}))
        self._constant: list[DenseSystem] = []
        self._evaluated: list[Tensor] = []
        self._training, self._evaluating = Caller(), Caller()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "objective" not in self._modules:  # earlier releases knew only the mean squared error, and carried no state
            self.objective, self._evaluated = Objective(), []
            self._training, self._evaluating = Caller(), Caller()

    def forward(self, u: Tensor, dt: Steps) -> Tensor:
        return calling.outputs(self.model, u, dt)

    def setup(self, stage: str) -> None:
        # Lightning would round the targets and step lengths to half precision, or send float64 to a device without it.
        plugin, device = self.trainer.precision_plugin, self.trainer.strategy.root_device
        if plugin.precision in ("16-true", "bf16-true") or devices.for_float64(device) != device:
            vars(plugin)["convert_input"] = partial(_fit_for, device)

    def teardown(self, stage: str) -> None:
        vars(self.trainer.precision_plugin).pop("convert_input", None)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # What a checkpoint cannot describe is left out, so that LightningCLI takes it from its YAML file on resuming.
        if (description := checkpoints.description_of(self.model)) is not None:
            checkpoint.setdefault(self.CHECKPOINT_HYPER_PARAMS_KEY, {})["model"] = description
        checkpoint[_OWN_LOSS] = self.objective.name is None or self.objective.is_lost
        if self._training.elapsed is not None:
            own = self._training.state, self._training.elapsed
            is_alone = self.trainer.world_size == 1
            checkpoint[_CARRIED] = tree_map_only(Tensor, lambda x: x[None] if is_alone else self.all_gather(x), own)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A Trainer that loads a checkpoint has a module that was built with the loss that is wanted now.
        self.objective.is_lost |= bool(
            checkpoint.get(_OWN_LOSS) and self._trainer is None and self.objective.is_default
        )
        carried, self._training = checkpoint.get(_CARRIED), Caller()
        if carried is not None and self._trainer is not None and len(carried[1]) == self.trainer.world_size:
            self._training = Caller(*tree_map_only(Tensor, lambda x: x[self.global_rank], carried))

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **options: Any) -> Any:
        if self._unbuilt is not None:
            checkpoints.require_tensors(self._unbuilt, state_dict)
            self.model, self._unbuilt = checkpoints.blank_model(self._unbuilt), None
        if self.objective.is_lost:  # with it go its weights for the classes
            state_dict = {name: x for name, x in state_dict.items() if not name.startswith("objective.loss.")}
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
            self._recorder = DomainRecorder(self.model, self.trainer.strategy, self._data)
        scaling.set_time_units(self.model, self._surveyed_batches(), self.trainer.strategy)
        systems = [part for part in self.model.modules() if isinstance(part, DenseSystem)]
        self._constant = [system for system in systems if not system.A[:, 0].any()]
        for optimiser in self.trainer.optimizers:
            # An optimiser with state comes from a checkpoint, which holds its preconditioning too.
            if self.hparams["precondition"] and isinstance(optimiser, ScaledAdam) and not optimiser.state:
                scaling.scale_systems(self.model, optimiser)
                with unchecked(self.model), self._trusting_windows():
                    batches = self._surveyed_batches()
                    scaling.whiten_readouts(self.model, batches, self.objective, optimiser, self.trainer.strategy)

    def on_train_epoch_end(self) -> None:
        self.log_dict(self.objective.finished_metrics("train"), sync_dist=True)
        if self._recorder is not None:
            self._recorder.has_seen_an_epoch = True

    def on_train_end(self) -> None:
        self._recorder = None

    def _surveyed_batches(self) -> Iterator[Batch]:
        loader: Any = self.trainer.train_dataloader
        if isinstance(loader, DataLoader):  # its workers, if any, are already busy with the first epoch
            loader = copy.copy(loader)
            loader.num_workers = loader.timeout = 0
        for batch in itertools.islice(loader, int(min(_SURVEYED_BATCHES, self.trainer.num_training_batches))):
            yield self._batch(batch)

    @property
    def _data(self) -> Any:
        return getattr(self._trainer, "datamodule", None)

    def _trusting_windows(self) -> AbstractContextManager:
        """A `RunsDataModule` has judged its runs whole. The steps of a window may rise as stamps do, and be none."""
        return step_lengths.growing_steps() if isinstance(self._data, RunsDataModule) else nullcontext()

    def _batch(self, batch: Sequence[Any]) -> Batch:
        """On the model's device and in its precision. Only a network's u is ever half precision."""
        own = next(self.parameters(), torch.zeros(())).dtype
        checked = calling.checked_batch(batch, torch.promote_types(own, torch.float32), self.device)
        return checked if isinstance(self.model, BilinearModule) else checked._replace(u=checked.u.to(own))

    def _score(self, batch: Batch, predict: Caller, stage: str) -> Score:
        with unchecked(self.model), self._trusting_windows():
            y_hat = predict(self.model, batch)
        self.objective.require_fit(y_hat, batch, calling.advice_for(self.model))
        return self.objective.score(y_hat, batch, stage)

    def training_step(self, batch: Sequence[Any], batch_idx: int) -> Tensor:
        given = self._batch(batch)
        score = self._score(given, self._training, "train")
        totals = scaling.summed(score.totals(), self.trainer.strategy)
        total, count = totals[:, 0].tolist()
        if not math.isfinite(total):
            raise FloatingPointError(
                f"The loss is {total} at step {self.global_step}, so training stops before that spoils the weights. "
                "The model overflows on this batch: lower lr, shorten the windows, or scale the data towards 1."
            )
        predicts_y = score.errors is not None
        if self._recorder is not None:
            self._recorder.add(given, None if given.continues is None else self._training.elapsed, predicts_y)
        for optimiser in self.trainer.optimizers:
            if predicts_y and isinstance(self.model, SignatureModel) and isinstance(optimiser, ScaledAdam):
                optimiser.follow_error(self.model.readout.weight, (totals[0, 1:] / totals[1, 1:]).sqrt().unsqueeze(-1))
        if count:
            self.log("train_loss", total / count, prog_bar=True, batch_size=len(given.u))
        # DDP averages the processes' gradients, whose shares of the measured values differ.
        return score.loss * (self.trainer.world_size / max(count, 1))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for system in self._constant:
            if system.A.grad is not None:
                system.A.grad[:, 0] = 0
            if system.s0.grad is not None:
                system.s0.grad[0] = 0

    def validation_step(self, batch: Sequence[Any], batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluated.append(self._score(self._batch(batch), self._evaluating, "val").totals())

    def test_step(self, batch: Sequence[Any], batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluated.append(self._score(self._batch(batch), self._evaluating, "test").totals())

    def predict_step(self, batch: Sequence[Any], batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        given = self._batch(batch)
        with self._trusting_windows():
            y_hat = self._evaluating(self.model, given)
        return y_hat[..., 0, :] if given.per_run else y_hat

    def on_validation_epoch_start(self) -> None:
        self._evaluated.clear()

    def on_test_epoch_start(self) -> None:
        self._evaluated.clear()

    def on_validation_epoch_end(self) -> None:
        errors = self._log_totals("val")
        if self._recorder is not None:
            self._recorder.set_error(errors)

    def on_test_epoch_end(self) -> None:
        self._log_totals("test")

    def _log_totals(self, stage: str) -> Tensor:
        """Gives each output's sum of squared errors and its count over all processes."""
        nothing = torch.zeros(2, 1, dtype=torch.float64, device=devices.for_float64(self.device))
        own = torch.stack(self._evaluated).sum(0) if self._evaluated else nothing
        totals = scaling.summed(own, self.trainer.strategy)
        (loss, count), errors = totals[:, 0], totals[:, 1:]
        # The values are the same in every process already, but Lightning warns unless it is asked to make them so.
        self.log(f"{stage}_loss", loss / count, sync_dist=True, prog_bar=errors.numel() == 0)
        if errors.numel():
            self.log(f"{stage}_rmse", (errors[0].sum() / errors[1].sum()).sqrt(), sync_dist=True, prog_bar=True)
        self.log_dict(self.objective.finished_metrics(stage), sync_dist=True, prog_bar=True)
        return errors
