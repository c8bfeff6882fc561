"""Training by gradient descent with Lightning, which only this package imports."""

from sigbilinear.renamed import keep_underscored_names
from sigbilinear.training.data import RunsDataModule
from sigbilinear.training.regressor import Regressor

__all__ = ["Regressor", "RunsDataModule"]

keep_underscored_names(__name__, "data", "optimiser", "regressor", "scaling")
