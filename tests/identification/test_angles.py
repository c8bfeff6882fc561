"""An angle that wraps is refused with the call that unwraps it."""

import math
import re

import numpy as np
import pytest
from logs import lag, noise, peaky, prepared, scattered, steps


@pytest.mark.parametrize("turn", [360, 2 * math.pi])
@pytest.mark.parametrize("lowest", [0, -0.5])
@pytest.mark.parametrize("gaps", [0, 300])
@pytest.mark.parametrize(
    "turns",
    [lambda u: 0.03 * lag(u, 12), lambda u: 0.8 * lag(u, 12), lambda u: np.cumsum(0.1 + 0.05 * lag(u, 9), axis=0)],
    ids=["hovering", "swinging", "spinning"],
)
def test_an_angle_that_wraps_is_refused_with_a_call_that_unwraps_it(turn, lowest, gaps, turns):
    u = steps(3000, 60)
    angle = turn * (lowest + turns(u) + 0.0005 * noise(3000, 1))
    angle[scattered(gaps)] = math.nan
    y = (angle - lowest * turn) % turn + lowest * turn
    with pytest.raises(ValueError, match="as an angle does that wraps") as refusal:
        prepared(u, y)
    exec(re.search(r"in each recording: (.*)\. If", str(refusal.value))[1], {"numpy": np, "y": y})
    assert np.nanstd(y - angle) < 1e-4 * turn
    assert prepared(u, y)[1] == []


def test_a_signal_that_spans_a_turn_is_no_angle_and_one_that_looks_like_one_has_a_way_through():
    u = steps(3000, 1)
    assert prepared(u, 180 * u)[1] == []
    inputs, peaks = peaky("after a dead time", 0)
    assert prepared(inputs, 360 * peaks / np.ptp(peaks))[1] == []
    relay = 179 * np.sign(steps(3000, 30)) + 0.2 * noise(3000, 1)
    with pytest.raises(ValueError, match="If it is no angle, identify with screen=False"):
        prepared(u, relay)
    assert not prepared(u, relay, screen=False)[0].y[:-1].isnan().any()
