"""The quick form of `python -m benchmarks.calibration`: one data set, and its replicates."""

import pytest

from benchmarks.calibration.study import LEVEL, RIGHT, WRONG, calibrate

QUICK = ["zigzag-cv", "draws-at-events", "scale-uniform", "repeated-index"]


@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK else pytest.param(name, marks=pytest.mark.slow)
        for name in RIGHT | WRONG
    ],
)
def test_ranks_are_uniform_unless_the_sampler_is_broken(name):
    # One data set's replicates are too few to show a bounce off a fresh row, or a lost remainder.
    runs = 8 if name in ("fresh-row", "no-remainder") else 1
    found = calibrate((RIGHT | WRONG)[name], 2000, most_runs=runs)
    assert (found.p_value < LEVEL) == (name in WRONG)
