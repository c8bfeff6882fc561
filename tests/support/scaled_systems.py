"""Linear systems whose states have very unlike sizes. SciPy simulates each in units in which they are alike."""

from dataclasses import dataclass

import numpy as np
import scipy.signal
import torch

import sigbilinear as sb

U = np.random.default_rng(0).normal(size=(8, 1)).repeat(3, axis=0)


@dataclass(frozen=True)
class Scaled:
    """z' = A z + B u, y = C z, which the library is given for the state x = sizes · z."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    sizes: np.ndarray
    dt: float

    def outputs(self, u=U):
        system = scipy.signal.cont2discrete((self.A, self.B, self.C, np.zeros((len(self.C), 1))), self.dt)
        return torch.tensor(scipy.signal.dlsim(system, np.r_[u, [[0]]])[1][1:])

    def matrices(self):
        return self.A * self.sizes[:, None] / self.sizes, self.B * self.sizes[:, None], self.C / self.sizes

    def dense(self, **options):
        A, B, C = self.matrices()
        M = np.zeros((2, len(A) + 1, len(A) + 1))
        M[0, 1:, 1:] = A
        M[1, 1:, :1] = B
        return sb.BilinearSystem(M, np.pad(C, ((0, 0), (1, 0))), np.eye(len(A) + 1)[0], **options)

    def sparse(self):
        A, B, C = self.matrices()
        return sb.SparseSystem(A, None, B, C)


def butterworth(order, frequency, angle):
    """The companion form that `tf2ss` gives for this frequency in rad/s, with steps of so many radians."""
    A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(order, 1, analog=True))
    return Scaled(frequency * A, frequency * B, C, frequency ** -np.arange(1.0, order + 1), angle / frequency)


def cascade(gain):
    A = np.eye(5, k=-1) - np.diag([1.0, 2, 3, 4, 20])
    return Scaled(A, np.eye(5)[:, :1], np.eye(5)[-1:], gain ** np.arange(1.0, 6), 0.1)


def _mixed():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(6, 6)) - 3 * np.eye(6)
    return Scaled(A, rng.normal(size=(6, 1)), rng.normal(size=(1, 6)), 10 ** rng.uniform(-12, 12, 6), 0.1)


CASES = {
    "1 kHz filter": butterworth(6, 6283.0, 0.3),
    "short steps": butterworth(6, 6283.0, 0.003),
    "slow filter": butterworth(6, 1e-3, 0.3),
    "amplifying cascade": cascade(1e6),
    "attenuating cascade": cascade(1e-6),
    "uncoupled": Scaled(np.diag([-1e-4, -30]), np.array([[1.0], [30]]), np.eye(2)[1:], np.array([1e6, 1e-9]), 0.1),
    "mixed": _mixed(),
}
STIFF = butterworth(6, 6283.0, 1000.0)
BEYOND_FLOAT32 = butterworth(10, 6e6, 0.3)
