"""Stopping early, Ctrl-C, checkpoints and the progress line. Clocks here are simulated."""

import io
import itertools
import signal
import sys
import types

import numpy as np
import pytest

import pdjax
from pdjax.runs import limits
from pdjax.runs.progress import Progress
from pdjax.runs.storage import archive
from tests.runs import cases

KINDS = pytest.mark.parametrize("kind", ["sample", "scale"])
LONG = {"sample": 10**12, "scale": 10**6}


def length(result):
    return result.draws["rate"].shape[1] if hasattr(result, "draws") else result.time


def assert_is_a_start_of_the_longer_run(result, start):
    assert length(result) > length(start)
    name = "draws" if hasattr(result, "draws") else "history"
    again = start.extend(length(result) - length(start))
    cases.assert_equal(getattr(result, name), getattr(again, name))


@pytest.mark.parametrize("kind", ["sample", pytest.param("scale", marks=pytest.mark.slow)])
def test_a_run_stops_at_its_target_ess(kind):
    options = {"target_ess": 3000} if kind == "sample" else {"target_ess": 1500, "time": 400}
    result = getattr(cases, kind)(**options)
    row = result.summary().row("rate")
    least = min(value for name, value in row.items() if name.startswith("ess"))
    assert result.diagnostics.stopped == "target_ess"
    assert 1 <= least / (3000 if kind == "sample" else 1500) < 2
    cases.assert_right(result)


def test_a_pause_does_not_move_the_stop():
    resumed = cases.short("sample").extend(target_ess=1000)
    cases.assert_same_run(resumed, cases.sample(target_ess=1000, keep_path=True))


@KINDS
def test_a_target_out_of_reach_is_warned_of(kind):
    with pytest.warns(pdjax.SamplingWarning, match="before an effective sample size"):
        assert cases.short(kind).extend(10, target_ess=1e7).diagnostics.stopped == "finished"


@KINDS
def test_a_time_limit_ends_a_run_of_any_length(kind, monkeypatch):
    start = cases.short(kind)
    monkeypatch.setattr(limits, "time", types.SimpleNamespace(monotonic=itertools.count().__next__))
    result = start.extend(LONG[kind], time_limit=4)
    assert result.diagnostics.stopped == "time_limit"
    assert_is_a_start_of_the_longer_run(result, start)


@KINDS
def test_ctrl_c_keeps_what_was_drawn(kind, monkeypatch, tmp_path):
    start, calls = cases.short(kind), itertools.count()
    with monkeypatch.context() as patch:
        # A real signal, at the third redrawing of the progress line.
        press = lambda *args: next(calls) == 2 and signal.raise_signal(signal.SIGINT)  # noqa: E731
        patch.setattr(Progress, "update", press)
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            with pytest.warns(pdjax.SamplingWarning, match="Interrupted"):
                result = start.extend(
                    10**5 if kind == "sample" else 99, checkpoint=tmp_path / "run"
                )
        finally:
            signal.signal(signal.SIGINT, handler)
    assert result.diagnostics.stopped == "interrupt"
    assert_is_a_start_of_the_longer_run(result, start)
    cases.assert_same_run(pdjax.load(tmp_path / "run"), result)


@KINDS
def test_a_checkpoint_resumes_as_the_run_went_on(kind, monkeypatch, tmp_path):
    write, written = archive.write, []

    def keep(path, content):
        written.append(tmp_path / str(len(written)))
        write(written[-1], content)

    monkeypatch.setattr(archive, "write", keep)
    more = 400 if kind == "sample" else 3
    result = cases.short(kind).extend(more, checkpoint=tmp_path / "run", checkpoint_every=0)
    early = pdjax.load(written[0], cases.counts_model())
    assert early.diagnostics.stopped == "checkpoint"
    cases.assert_same_run(early.extend(length(result) - length(early)), result)
    cases.assert_same_run(pdjax.load(written[-1]), result)


def test_a_full_disk_does_not_lose_the_run(monkeypatch, tmp_path):
    def full(descriptor):
        raise OSError("No space left on device.")

    monkeypatch.setattr(archive.os, "fsync", full)
    with pytest.warns(pdjax.SamplingWarning, match="No space left"):
        result = cases.short("sample").extend(50, checkpoint=tmp_path / "run")
    assert length(result) == 150 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "option",
    [{"target_ess": 0}, {"time_limit": np.nan}, {"checkpoint": 3}, {"checkpoint_every": -1}],
)
def test_bad_limits_are_refused(option):
    for run in (cases.sample, cases.scale):
        with pytest.raises((ValueError, TypeError), match=next(iter(option))):
            run(**option)


def test_a_new_run_never_replaces_a_checkpoint(tmp_path):
    path = tmp_path / "run"
    path.write_bytes(b"an earlier run")
    for run in (cases.sample, cases.scale):
        with pytest.raises(ValueError, match="already exists"):
            run(checkpoint=path)
    assert path.read_bytes() == b"an earlier run"


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@KINDS
@pytest.mark.parametrize(
    "stream, progress, shown",
    [
        (Terminal, None, True),
        (Notebook, None, True),
        (io.StringIO, None, False),
        (io.StringIO, True, True),
        (Terminal, False, False),
    ],
)
def test_progress_shows_only_where_it_is_watched(kind, stream, progress, shown, monkeypatch):
    start = cases.short(kind)
    monkeypatch.setattr(sys, "stderr", stream())
    start.extend(5, progress=progress)
    text = sys.stderr.getvalue()
    assert ("100%" in text and text.count("\n") == 1) if shown else text == ""


class HungUp(Terminal):
    def write(self, text):
        raise OSError(5, "Input/output error")


class Logger:
    def write(self, text):
        raise AssertionError("a log gets no progress line")


@pytest.mark.parametrize("stream", [HungUp, Logger])
def test_a_run_outlives_its_stderr(stream, monkeypatch):
    start = cases.short("sample")
    monkeypatch.setattr(sys, "stderr", stream())
    assert start.extend(5).draws["rate"].shape == (2, 105)
