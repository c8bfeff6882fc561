"""The loss and the metrics, over the values of y that were measured."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics import Metric, MetricCollection

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.training.calling import Batch

Loss = str | nn.Module | Callable[[Tensor, Tensor], Tensor]
Metrics = Metric | MetricCollection | list[Metric] | dict[str, Metric]

STAGES = "train", "val", "test"
_NAMED: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "mse": functional.mse_loss,
    "mae": functional.l1_loss,
    "huber": functional.huber_loss,
    "cross_entropy": functional.cross_entropy,
    "binary_cross_entropy": functional.binary_cross_entropy_with_logits,
}
_OF_CLASSES = functional.cross_entropy, functional.nll_loss, nn.CrossEntropyLoss, nn.NLLLoss, nn.MultiMarginLoss
_OF_LOGITS = functional.binary_cross_entropy_with_logits, nn.BCEWithLogitsLoss
_OF_PROBABILITIES = functional.binary_cross_entropy, nn.BCELoss


class Score(NamedTuple):
    """Of one batch.

    Attributes:
        loss: summed over the measured values, of which there are `values`.
        errors: each output's sum of squared errors and its count, in float64 (2, p), if the model predicts y itself.
    """

    loss: Tensor
    values: Tensor
    errors: Tensor | None

    def totals(self) -> Tensor:
        """(2, 1 + p) in float64, to add up over batches and processes: the loss and its count, and then `errors`."""
        own = torch.stack([devices.float64(x) for x in (self.loss.detach(), self.values)]).unsqueeze(1)
        return own if self.errors is None else torch.cat([own, self.errors], dim=1)


class Objective(nn.Module):
    """A module, so that a loss's own weights and the metrics' sums move to the device and into checkpoints."""

    is_lost = False  # whether a checkpoint was trained with a loss that it could not store, and none was given again

    def __init__(self, loss: Loss | None = None, metrics: Metrics | None = None) -> None:
        super().__init__()
        self.is_default = loss is None
        loss = "mse" if loss is None else loss
        if not isinstance(loss, str) and (not callable(loss) or isinstance(loss, type)):
            raise TypeError(f"loss must be a name, a function or a module, such as nn.L1Loss(); got {loss!r}.")
        self.name = checks.one_of("loss", loss, list(_NAMED)) if isinstance(loss, str) else None
        self.loss = _NAMED[loss] if isinstance(loss, str) else loss
        self.metrics = nn.ModuleDict()
        if metrics is not None:
            listed = metrics if isinstance(metrics, MetricCollection) else MetricCollection(metrics)  # type: ignore[arg-type]
            self.metrics.update({f"of_{stage}": listed.clone(prefix=f"{stage}_") for stage in STAGES})

    def _is(self, kinds: tuple) -> bool:
        return any(isinstance(self.loss, kind) if isinstance(kind, type) else self.loss is kind for kind in kinds)

    def _has_classes(self, y_hat: Tensor, batch: Batch) -> bool:
        """Whether y holds the number of a class, and the model gives a score for each."""
        is_for_classes = self._is(_OF_CLASSES) or (self.name is None and batch.has_labels)
        return is_for_classes and batch.y.shape[-1] == 1 < y_hat.shape[-1]

    def predicts_y(self, y_hat: Tensor, batch: Batch) -> bool:
        """Whether the model's outputs are in the units of y, as scores of classes are not."""
        return y_hat.shape == batch.y.shape and not self._is((*_OF_CLASSES, *_OF_LOGITS))

    def require_fit(self, y_hat: Tensor, batch: Batch, advice: str = "") -> None:
        """Raise unless the loss can compare these predictions with y."""
        if self.is_lost:
            raise ValueError(
                "This checkpoint was trained with a loss of your own, which it cannot hold. To train or score it, pass "
                "that again: load_from_checkpoint(path, loss=loss)."
            )
        fits = isinstance(y_hat, Tensor) and y_hat.shape[:-1] == batch.y.shape[:-1]
        if fits and self._is(_OF_CLASSES) and y_hat.shape[-1] == 1:
            raise ValueError(
                'This loss needs an output for each class, and the model has one. Give it more, or use loss="binary_'
                'cross_entropy".'
            )
        if fits and (y_hat.shape == batch.y.shape or self._has_classes(y_hat, batch) or self.name is None):
            return
        found = tuple(y_hat.shape) if isinstance(y_hat, Tensor) else f"a {type(y_hat).__name__}"
        if fits and batch.y.shape[-1] == 1 and not advice:
            advice = ' If y holds class labels, pass loss="cross_entropy".'
        raise ValueError(
            f"model(u, dt) must return a tensor of y's shape, {tuple(batch.y.shape)}; got {found}.{advice}"
        )

    def score(self, y_hat: Tensor, batch: Batch, stage: str | None = None) -> Score:
        """With a `stage`, its metrics take the batch in."""
        measured = ~batch.y.isnan() & (batch.dt > 0).unsqueeze(-1)
        y_hat = y_hat.to(batch.y.dtype)
        errors = None
        if self.predicts_y(y_hat, batch):
            squares = torch.where(measured, y_hat - batch.y, 0.0).square().flatten(0, -2).sum(0)
            errors = torch.stack([devices.float64(x) for x in (squares.detach(), measured.flatten(0, -2).sum(0))])
        if stage is not None and self.metrics:
            self._update(stage, y_hat.detach(), batch, measured.all(-1))
        if self.name == "mse":  # with no need to gather the measured values, which would make the host wait for a GPU
            return Score(squares.sum(), measured.sum(), errors)

        rows = measured.any(-1)
        predictions, targets, known = y_hat[rows], batch.y[rows], measured[rows]
        count = known.sum()
        if self._has_classes(y_hat, batch):
            targets = self._labels(targets, y_hat.shape[-1])
        elif self._is(_OF_LOGITS) and (is_outside := (targets < 0) | (targets > 1)).any():
            raise ValueError(f"For this loss, a label must be from 0 to 1; got {targets[is_outside][0].item():g}.")
        elif not known.all():
            if predictions.shape != targets.shape:
                raise ValueError("This loss takes whole rows of y, so each must be measured wholly or not at all.")
            predictions, targets = predictions[known].unsqueeze(-1), targets[known].unsqueeze(-1)
        # With nothing measured there must still be a gradient, of zero, for the other processes to average.
        return Score(
            self.loss(predictions, targets).mean() * count if len(targets) else predictions.sum(), count, errors
        )

    def _labels(self, targets: Tensor, classes: int) -> Tensor:
        labels = targets[:, 0]
        is_valid = (labels == labels.round()) & (labels >= 0) & (labels < classes)
        is_valid |= labels == getattr(self.loss, "ignore_index", math.nan)
        if not is_valid.all():
            raise ValueError(
                f"The model has {classes} outputs, so a class label must be a whole number from 0 to {classes - 1}; "
                f"got {labels[~is_valid][0].item():g}."
            )
        return labels.long()

    def _update(self, stage: str, y_hat: Tensor, batch: Batch, rows: Tensor) -> None:
        """Metrics get probabilities: torchmetrics would take logits that happen to lie in [0, 1] for those."""
        predictions, targets = y_hat[rows], batch.y[rows]
        if self._has_classes(y_hat, batch):
            predictions, targets = predictions.softmax(-1), self._labels(targets, y_hat.shape[-1])
        elif self._is(_OF_CLASSES):
            predictions, targets = predictions.softmax(-1), targets.argmax(-1)
        elif self._is((*_OF_LOGITS, *_OF_PROBABILITIES)):
            predictions = predictions.sigmoid() if self._is(_OF_LOGITS) else predictions
            targets = targets.round().long()
        if len(targets):
            self._of(stage).update(*(part.squeeze(1) if part.ndim == 2 else part for part in (predictions, targets)))

    def _of(self, stage: str) -> MetricCollection:
        return self.metrics[f"of_{stage}"]  # type: ignore[return-value]

    def finished_metrics(self, stage: str) -> dict[str, Tensor]:
        """Their values over all processes since the last call. One with several values gives a number for each."""
        if not self.metrics:
            return {}
        values = self._of(stage).compute()
        self._of(stage).reset()
        numbers: dict[str, Tensor] = {}
        for name, value in values.items():
            entries = value.flatten().float()
            numbers |= {name: entries[0]} if len(entries) == 1 else {f"{name}_{i}": x for i, x in enumerate(entries)}
        return numbers
