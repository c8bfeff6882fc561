"""Training by gradient descent with Lightning, which only this package imports."""

from sigbilinear.earlier_names import keep_earlier_names
from sigbilinear.training.data import RunsDataModule
from sigbilinear.training.readout import WithReadout
from sigbilinear.training.regressor import Regressor

__all__ = ["Regressor", "RunsDataModule", "WithReadout"]

keep_earlier_names()
