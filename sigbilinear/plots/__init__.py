"""Figures of Hankel values, of the error against the order, of a prediction, and of an identified model.

Each function returns the figure: save it with `figure.savefig(path)`, or show it with `matplotlib.pyplot.show()`.
"""

from sigbilinear.plots.curves import plot_error_by_order, plot_hankel_values, plot_prediction
from sigbilinear.plots.residuals import plot_identification

__all__ = ["plot_error_by_order", "plot_hankel_values", "plot_identification", "plot_prediction"]
