"""The free run of a polynomial NARX model."""

import numpy as np

from sigbilinear.kernels.cpu.jit import kernel


@kernel
def free_run(table: np.ndarray, terms: np.ndarray, coefficients: np.ndarray, start: int) -> None:
    """Fill the last columns of `table` (runs, L, channels), the outputs, from row `start` on.

    Term t is the product over f of `table[k − terms[t, f, 0], terms[t, f, 1]]`, and `coefficients` is (outputs, terms).
    """
    outputs = len(coefficients)
    first = table.shape[2] - outputs
    for run in range(len(table)):
        for k in range(start, table.shape[1]):
            for o in range(outputs):
                table[run, k, first + o] = 0.0
            for t in range(len(terms)):
                value = 1.0
                for f in range(terms.shape[1]):
                    value *= table[run, k - terms[t, f, 0], terms[t, f, 1]]
                for o in range(outputs):
                    table[run, k, first + o] += coefficients[o, t] * value
