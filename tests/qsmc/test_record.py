"""A history too long for memory keeps some of the particles, and says so."""

import numpy as np
import pytest

import pdjax
from pdjax.qsmc import record
from tests.runs import cases


@pytest.mark.slow
def test_a_thinned_history_is_right_and_is_saved_whole(monkeypatch, tmp_path):
    whole = cases.scale(particles=1024, time=60, spacing=1)
    monkeypatch.setattr(record, "_FEWEST_KEPT", 128)
    room = record.Room.of(1024, whole.kernel.posterior.layout)
    monkeypatch.setattr(record.Room, "of", lambda *_: room._replace(limit=30 * 1024 * room.each))
    thinned = cases.scale(particles=1024, time=20, spacing=1).extend(40)

    stride = thinned.record.stride
    assert stride > 1 and f"keeps 1 particle in {stride}" in " ".join(thinned.diagnostics.notes)
    cases.assert_equal(thinned.particles, whole.particles)
    for time in (0, 1, 59):
        kept = whole.history.particles["rate"][time, time % stride :: stride]
        np.testing.assert_array_equal(thinned.history.particles["rate"][time], kept)
    cases.assert_right(thinned)

    thinned.save(tmp_path / "run")
    cases.assert_equal(pdjax.load(tmp_path / "run").history, thinned.history)
    loaded = pdjax.load(tmp_path / "run", cases.counts_model())
    cases.assert_same_run(loaded.extend(3), thinned.extend(3))
