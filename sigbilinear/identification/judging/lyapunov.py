"""A proof that a bilinear system is bounded under every input within a range, however that input moves.

Let D_c be the drift at each corner of the range. If one P makes every D_cᵀ P + P D_c negative definite, then xᵀ P x
falls along every free response, since the drift is affine in u. That is quadratic stability (Boyd, El Ghaoui, Feron and
Balakrishnan, Linear Matrix Inequalities in System and Control Theory, 1994, chapter 5).
"""

import numpy as np
import scipy.linalg
import scipy.optimize
from torch import Tensor

from sigbilinear.identification.candidate import Candidate

_MOST_ITERATIONS = 300
_ITERATION_EFFORT = 3e-4, 3e-9  # of one iteration, and for each corner and cube of the order
_ROUNDING = 1e-12  # relative: a smaller eigenvalue's sign is not to be trusted


def _continuous_drifts(model: Candidate, corners: Tensor) -> np.ndarray:
    """(corners, n, n). The Cayley transform of a sampled system's step has the same Lyapunov functions."""
    A = model.A[:, 1:, 1:].numpy()
    drifts = A[0] + np.tensordot(corners.numpy(), A[1:], axes=1)
    return np.linalg.solve(2 * np.eye(A.shape[1]) + drifts, drifts) if model.sampled else drifts


def _changes(drifts: np.ndarray, P: np.ndarray) -> np.ndarray:
    """D_cᵀ P + P D_c for each corner."""
    products = P @ drifts
    return products + products.swapaxes(1, 2)


def _proves(drifts: np.ndarray, P: np.ndarray) -> bool:
    rounding = _ROUNDING * np.linalg.norm(P) * np.linalg.norm(drifts)
    return bool(np.linalg.eigvalsh(P)[0] > 0 and np.linalg.eigvalsh(_changes(drifts, P)).max() < -rounding)


def _searched(drifts: np.ndarray, iterations: int) -> np.ndarray:
    """The P that comes nearest to making every D_cᵀ P + P D_c at most −I, by a convex minimisation.

    The unknown is Q in D̄ᵀ P + P D̄ = −Q for the mean drift D̄, in which slow and fast modes are equally easy to move.
    """
    mean = drifts.mean(axis=0)
    identity = np.eye(len(mean))

    def lyapunov_matrix(entries: np.ndarray) -> np.ndarray:
        P = scipy.linalg.solve_continuous_lyapunov(mean.T, -entries.reshape(mean.shape))
        return (P + P.T) / 2

    def excess(entries: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of the squares of the eigenvalues above −1, and its gradient. It is zero once all are below −1/2."""
        values, vectors = np.linalg.eigh(_changes(drifts, lyapunov_matrix(entries)) + identity)
        if values.max() < 0.5:
            return 0.0, np.zeros_like(entries)
        values = values.clip(min=0)
        of_P = 2 * (drifts @ (vectors * values[:, None]) @ vectors.swapaxes(1, 2)).sum(axis=0)
        return float(np.square(values).sum()), scipy.linalg.solve_continuous_lyapunov(mean, -of_P - of_P.T).ravel()

    options = {"maxfun": iterations, "maxiter": iterations}
    found = scipy.optimize.minimize(excess, 2 * identity.ravel(), jac=True, method="L-BFGS-B", options=options)
    return lyapunov_matrix(found.x)


def is_proved_bounded(model: Candidate, corners: Tensor, effort: float) -> bool:
    """Whether this effort finds a proof, given all the `corners` (k, m). Without one the model may still be bounded."""
    if model.signals:
        return False
    if model.order == 1:
        return True
    corners = corners[:1] if model.is_linear else corners
    fixed, of_size = _ITERATION_EFFORT
    iterations = int(min(_MOST_ITERATIONS, 1 + effort / (fixed + of_size * len(corners) * model.order**3)))
    try:
        drifts = _continuous_drifts(model, corners)
        if np.linalg.eigvals(drifts).real.max() >= 0:
            return False
        return _proves(drifts, _searched(drifts, iterations))
    except ValueError:  # which NumPy's LinAlgError is; a drift that is singular or not finite has no proof
        return False
