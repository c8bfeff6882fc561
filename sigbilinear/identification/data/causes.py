"""Whether the inputs cause an output's unusual values, judged by when those occur and with no model of the plant.

If the plant gives a peak, something unusual came before it: an input was high, or low, or changed fast. Each such
*feature* of the inputs is ranked among its values in all rows. At rows that have nothing to do with the inputs the
ranks are uniform, and Fisher's method for combining p-values gives the chance of ranks as extreme as those found.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

SIGNIFICANCE = 0.1  # lenient, since dropping a real peak makes the report too good, and keeping a wild one does not
_SPANS = 1, 4, 16  # rows over which a feature is averaged, since a plant sums its input up
_LAGS = 64  # rows by which an effect may follow its cause
_MOST_EVENTS = 64  # more would only make a clear case clearer
_DEAD_TIME = 1000  # rows, the longest that `identify` looks for
_EVENTS_FOR_DEAD_TIME = 8  # fewer, since there are many more lags to try
_INPUTS_FOR_DEAD_TIME = 12  # with more, it is not looked for
_MOST_REFERENCE_ROWS = 4096  # among which a feature is ranked
_SLACK = 1.25  # a feature may single out so many times the rows in question, and still count as selecting them


@dataclass(frozen=True)
class Cause:
    """One feature of one input, `lag` rows before its effect. `chance` is the p-value of the evidence for it."""

    input: int
    feature: int
    lag: int
    chance: float


def _sample(rows: np.ndarray, most: int) -> np.ndarray:
    if len(rows) <= most:
        return rows
    # An even stride could fall in step with a periodic input. The seed is fixed so that screening repeats.
    return np.random.default_rng(0).choice(rows, most, replace=False)


def _combined(rarities: np.ndarray) -> np.ndarray:
    """Fisher's p-value for the independent p-values along the first axis."""
    return special.gammaincc(len(rarities), -np.log(rarities).sum(axis=0))


class Causes:
    """The possible causes in u (N, m). A recording's start, marked in `opens` (N,), counts as one more input."""

    def __init__(self, u: np.ndarray, opens: np.ndarray) -> None:
        self._u = u
        self._signals = [*u.T, opens.astype(float)]

    @cached_property
    def _reference_rows(self) -> np.ndarray:
        return _sample(np.arange(len(self._signals[0])), _MOST_REFERENCE_ROWS)

    @cached_property
    def _medians(self) -> list[float]:
        return [float(np.median(signal[self._reference_rows])) for signal in self._signals]

    @cached_property
    def _references(self) -> list[np.ndarray]:
        """For each input, the sorted values (features, rows) of its features."""
        return [np.sort(self._features(i, self._reference_rows)) for i in range(len(self._signals))]

    def _features(self, i: int, rows: np.ndarray) -> np.ndarray:
        """(features, *rows.shape): how high input i has been up to these rows, how low, how far out, and how lively."""
        back = np.arange(_SPANS[-1] + 1)
        recent = self._signals[i][(rows[..., None] - back).clip(min=0)] - self._medians[i]
        kinds = recent, -recent, np.abs(recent), np.abs(np.diff(recent))
        return np.stack([kind[..., :span].mean(axis=-1) for span in _SPANS for kind in kinds])

    def _rarities(self, i: int, rows: np.ndarray) -> np.ndarray:
        """(*rows.shape, features): the share of all rows in which each feature is at least as large as in these."""
        shares = []
        for reference, values in zip(self._references[i], self._features(i, rows), strict=True):
            as_large = len(reference) - np.searchsorted(reference, values)
            shares.append(as_large.clip(min=1) / len(reference))
        # Nothing is known from before the first row, so nothing there is rare.
        return np.where(rows[..., None] < 0, 1.0, np.stack(shares, axis=-1))

    def _of_each_input(self, events: np.ndarray, lags: np.ndarray) -> list[Cause]:
        """Each input's best explanation of events in these rows, the likeliest first."""
        earlier = events[:, None] - lags
        # Bonferroni's correction for the search, with weights that sum to one over the lags and favour the short ones.
        tries = len(self._signals) * (lags + 1) * (lags + 2)
        found = []
        for i in range(len(self._signals)):
            chances = _combined(self._rarities(i, earlier))
            chances *= tries[:, None] * chances.shape[1]
            lag, feature = np.unravel_index(chances.argmin(), chances.shape)
            found.append(Cause(i, int(feature), int(lags[lag]), float(chances.min())))
        return sorted(found, key=lambda cause: cause.chance)

    def likeliest(self, events: np.ndarray) -> Cause:
        """The cause with the best evidence for events in these rows. Its chance allows for all that were tried."""
        prompt = self._of_each_input(_sample(events, _MOST_EVENTS), np.arange(_LAGS))[0]
        if prompt.chance < SIGNIFICANCE or len(self._signals) > _INPUTS_FOR_DEAD_TIME:
            return prompt
        late = self._of_each_input(_sample(events, _EVENTS_FOR_DEAD_TIME), np.arange(_LAGS, _DEAD_TIME))[0]
        return min(prompt, late, key=lambda cause: cause.chance)

    def shared(self, events: np.ndarray, others: np.ndarray) -> Cause:
        """The cause of other events, with its chance for these. Nothing is searched here, so one event can show it.

        Where a second input has a part in the other events, its evidence counts too.
        """
        first, second, *_ = self._of_each_input(others, np.arange(_LAGS))
        parts = [first, second] if second.chance < SIGNIFICANCE else [first]
        events = _sample(events, _MOST_EVENTS)
        rarities = [self._rarities(part.input, events - part.lag)[:, part.feature] for part in parts]
        return replace(first, chance=float(_combined(np.concatenate(rarities))))

    def select(self, rows: np.ndarray, lag: int) -> bool:
        """Whether a threshold on some feature picks out these rows and few others, as when an input is a switch."""
        share = _SLACK * len(rows) / len(self._signals[0])
        share = max(share, 1 / len(self._reference_rows))
        earlier = _sample(rows, _MOST_REFERENCE_ROWS) - lag
        found = max((self._rarities(i, earlier) <= share).mean(axis=0).max() for i in range(len(self._signals)))
        # Any threshold finds `share` of the rows by chance. It must get halfway from there to all of them.
        return bool(found > (1 + min(share, 0.8)) / 2)

    def prominence(self, rows: np.ndarray, lag: int, margin: int) -> float:
        """How many times further out some input is `lag` before these rows than anywhere else, and at least 1.

        It is large for an impulse, whose response may then stand out as much. `margin` rows on each side are ignored.
        """
        is_near = np.zeros(len(self._u), bool)
        is_near[(rows - lag).clip(min=0)] = True
        elsewhere = self._u[~ndimage.maximum_filter1d(is_near, 2 * margin + 1)]
        if len(elsewhere) == 0:
            return 1.0
        centres = np.median(elsewhere, axis=0)
        heights = np.median(np.abs(self._u[is_near] - centres), axis=0)
        reaches = np.abs(elsewhere - centres).max(axis=0)
        stands_out = heights > reaches
        with np.errstate(divide="ignore"):  # an input that is constant elsewhere stands out without limit
            return float((heights[stands_out] / reaches[stands_out]).max(initial=1.0))
