"""The shared tables that imitate real instruments, each against the right result in their index."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from sigbilinear.recordings import read_recording

CASES = Path(__file__).resolve().parents[3] / "shared" / "cases" / "tables"
ENTRIES = json.loads((CASES / "index.json").read_bytes()) if CASES.is_dir() else []
# What the index allows in place of a result, and the option that then gives it.
REFUSALS = {
    "long_format.csv": ("stacked.*pivot", None),
    "ltspice_steps.txt": ("line 7.*another run, split the file there", None),
    "input_on_change.csv": ("hold_inputs=True", {"hold_inputs": True}),
    "px4_us.csv": ("steps of 4000 .*time_unit=", {"time_unit": "us"}),
}
WARNINGS = {"cut_last_number.csv": "line 5.*no line end", "clock_change.csv": "daylight saving"}


@pytest.mark.parametrize("entry", [each for each in ENTRIES if "args" in each], ids=lambda entry: entry["file"])
def test_each_table_gives_its_right_result(entry):
    name, arguments, right = entry["file"], entry["args"], entry["right"]
    if name in REFUSALS:
        message, option = REFUSALS[name]
        with pytest.raises(ValueError, match=message):
            read_recording(CASES / name, **arguments)
        if option is None:
            return
        arguments = arguments | option
    with (
        pytest.warns(UserWarning, match=WARNINGS[name]) if name in WARNINGS else warnings.catch_warnings(action="error")
    ):
        recording = read_recording(CASES / name, **arguments)
    assert isinstance(recording.dt, float)
    assert recording.dt == pytest.approx(right["dt"], rel=1e-3 if "float32" in name else 1e-12)
    np.testing.assert_array_equal(recording.u, right["u"])
    assert recording.y.tolist() == right.get("y", [[]] * len(recording.u))
    if "names" in right:
        assert [*recording.input_names, *recording.output_names] == right["names"]
