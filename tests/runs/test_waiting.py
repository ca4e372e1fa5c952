"""Set-up and warm-up are bounded and visible, and a slow run says so. Clocks are simulated."""

import io
import math
import re
import signal
import sys

import jax
import jax.numpy as jnp
import pytest

import pdjax
from pdjax.mcmc import warmup
from pdjax.runs import driver, limits
from pdjax.runs.progress import Progress
from tests.runs import cases

PHASES = [
    ("sample", "finding the mode"),
    ("sample", "proving bounds"),
    ("sample", "warming up"),
    ("scale", "proving bounds"),
    ("scale", "tuning"),
]
SOME_SLOW = [pytest.param(*p, marks=[pytest.mark.slow] * (p[1] != "warming up")) for p in PHASES]
LENGTH = {"sample": {"draws": 100}, "scale": {"time": 10}}


def on_reaching(phase, act, monkeypatch):
    update = Progress.update

    def spy(self, now, *args):
        update(self, now, *args)
        if now == phase:
            monkeypatch.setattr(Progress, "update", update)
            act()

    monkeypatch.setattr(Progress, "update", spy)


def assert_goes_on(kind, stopped):
    assert stopped.draws["rate"].size == 0
    with pytest.raises(ValueError, match="before its first draw"):
        stopped.save("unwritten")
    unbroken = getattr(cases, kind)(**LENGTH[kind])
    cases.assert_same_run(stopped.extend(*LENGTH[kind].values()), unbroken)


@pytest.mark.parametrize("kind, phase", PHASES)
def test_a_time_limit_acts_before_the_first_draw(kind, phase, monkeypatch):
    with monkeypatch.context() as patch:
        on_reaching(phase, lambda: patch.setattr(limits.Limits, "left", -math.inf), patch)
        with pytest.warns(pdjax.SamplingWarning, match="time limit passed before the first draw"):
            stopped = getattr(cases, kind)(time_limit=1e6, **LENGTH[kind])
    assert stopped.diagnostics.stopped == "time_limit"
    assert_goes_on(kind, stopped)


@pytest.mark.parametrize("kind, phase", SOME_SLOW)
def test_ctrl_c_acts_before_the_first_draw(kind, phase, monkeypatch):
    on_reaching(phase, lambda: signal.default_int_handler(signal.SIGINT, None), monkeypatch)
    with pytest.warns(pdjax.SamplingWarning, match="Interrupted"):
        stopped = getattr(cases, kind)(**LENGTH[kind])
    assert stopped.diagnostics.stopped == "interrupt"
    assert_goes_on(kind, stopped)


@pytest.mark.parametrize("kind", LENGTH)
def test_progress_shows_the_phase_the_route_and_the_time_left(kind, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    result = getattr(cases, kind)(progress=True, time_limit=1e6, **LENGTH[kind])
    text = sys.stderr.getvalue()
    assert all(phase in text for own, phase in PHASES if own == kind)
    assert re.search(rf"sampling \([^)]*{result.diagnostics.estimator}[^\r]* left", text)


@pytest.mark.parametrize(
    "kind, length, cause", [("sample", 100, "Each draw takes"), ("scale", 10, "each particle")]
)
def test_a_slow_run_says_why_unless_it_has_a_limit(kind, length, cause, monkeypatch):
    monkeypatch.setattr(limits, "_SLOW", 0.0)
    monkeypatch.setattr(limits, "_TELLING", 0.0)
    monkeypatch.setattr(driver, "_BATCH", 0.0)
    options = dict.fromkeys(LENGTH[kind], length)
    with pytest.warns(pdjax.SamplingWarning, match=f"will take about.*{cause}.*time_limit") as said:
        getattr(cases, kind)(**options)
    assert [one.category for one in said].count(pdjax.SamplingWarning) == 1
    assert getattr(cases, kind)(time_limit=1e6, **options).diagnostics.stopped == "finished"


def test_overhead_and_compiling_are_not_scaled_up_into_a_forecast():
    watch = limits.Limits(None, None, None, 60, False)
    for left, measured in [(1e5, 0.01)] * 5 + [(1e5, 9), (1e5, 9), (60, 1), (1e4, 1), (1e4, 1)]:
        watch.forecast(left, measured, "")
    with pytest.warns(pdjax.SamplingWarning, match="about 20 min"):
        watch.forecast(1200, 1, "")


def test_a_run_that_reads_more_rows_than_the_full_data_says_so(monkeypatch):
    monkeypatch.setattr(warmup, "_TALL", len(cases.COUNTS))
    assert cases.sample(draws=50).diagnostics.rows_read < 100 * len(cases.COUNTS)
    with pytest.warns(pdjax.SamplingWarning, match="more rows than a full-data.*Each draw reads"):
        cases.sample(draws=50, estimator=pdjax.Subsample("cv2", batch=2000))


def shifted(shift):
    return lambda x: -jnp.sum((x - shift) ** 2) / 2


@pytest.mark.parametrize("name", ["sample", "scale"])
@pytest.mark.parametrize("transform", [jax.grad, jax.jit, jax.vmap])
def test_a_transformed_call_says_what_to_use(name, transform):
    def fit(shift):
        return getattr(pdjax, name)(shifted(shift), 0.0, key=cases.KEY).summary()["mean"][0]

    with pytest.raises(TypeError, match=f"pdjax.{name}_kernel"):
        transform(fit)(jnp.ones(2) if transform is jax.vmap else 1.0)
