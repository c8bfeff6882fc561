"""The forecasts of an identified model and of ARX: their errors 1 and 10 steps ahead, and what the bands cover.

ARX gets its best number of lags for each horizon, chosen on the last quarter of the training recordings.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from experiments.accuracy.problems import FieldSet

HORIZONS = 1, 10
LAGS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
SKIPPED = max(LAGS) + max(HORIZONS)  # first rows of each recording, which neither method is scored on
NORMAL_95 = 1.96


def _past(signal: np.ndarray, lags: int) -> np.ndarray:
    """Row k has the rows k − lags + 1 to k of the signal, and repeats the first before it."""
    return sliding_window_view(np.pad(signal, ((lags - 1, 0), (0, 0)), "edge"), lags, axis=0)


def _regressors(past_u: np.ndarray, past_y: np.ndarray) -> np.ndarray:
    return np.hstack([past_u.reshape(len(past_u), -1), past_y.reshape(len(past_y), -1), np.ones((len(past_u), 1))])


def _later(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows[:1], rows[:-1]])


def arx(data: FieldSet, lags: int, ahead: int) -> list[np.ndarray]:
    """The forecasts of the test recordings."""
    X = np.concatenate([_regressors(_past(u, lags), _later(_past(y, lags)))[lags:] for u, y in data.train])
    sizes = np.linalg.norm(X, axis=0)[:, None] + 1e-300
    weights = np.linalg.lstsq(X / sizes.T, np.concatenate([y[lags:] for _, y in data.train]), rcond=None)[0] / sizes
    results = []
    for u, y in data.test:
        known = _past(y, lags)
        for _ in range(ahead):
            known = _later(known)
            known = np.concatenate([known[..., 1:], (_regressors(_past(u, lags), known) @ weights)[..., None]], axis=-1)
        results.append(known[..., -1])
    return results


def score(data: FieldSet, forecasts: list[np.ndarray]) -> float:
    errors = [(found - y)[SKIPPED:] for found, (_, y) in zip(forecasts, data.test, strict=True)]
    return data.score(np.nan_to_num([np.sqrt(np.mean(error**2, axis=0)) for error in errors], nan=np.inf))


def of_arx(data: FieldSet) -> dict:
    inner = data.within_training()
    lags = [min(LAGS, key=lambda lags: score(inner, arx(inner, lags, ahead))) for ahead in HORIZONS]
    return {"scores": [score(data, arx(data, *setting)) for setting in zip(lags, HORIZONS, strict=True)]}


def of_model(model, data: FieldSet) -> dict:
    scores, covered = [], []
    for ahead in HORIZONS:
        found = [[part.numpy() for part in model.forecast(u, y, data.dt, ahead=ahead)] for u, y in data.test]
        scores.append(score(data, [mean for mean, _ in found]))
        inside = [abs(y - mean) <= NORMAL_95 * std for (mean, std), (_, y) in zip(found, data.test, strict=True)]
        covered.append(float(np.concatenate([rows[SKIPPED:] for rows in inside]).mean()))
    return {"scores": scores, "covered": covered}
