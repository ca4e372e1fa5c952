"""The speed benchmarks must refuse a wrong answer, and their own references must be right."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from benchmarks import gpu
from benchmarks.speed import judge, prepare, report

MEAN, SD = np.array([3.0, -200.0]), np.array([1e-3, 10.0])


def _draws(count):
    return np.random.default_rng(0).normal(size=(2, count, 2))


def test_right_draws_count_with_their_effective_size():
    verdict = judge.check(MEAN + SD * np.repeat(_draws(2000), 5, axis=1), MEAN, SD)
    assert verdict["agrees"]
    assert verdict["ess"] == pytest.approx(4000, rel=0.2)


@pytest.mark.parametrize(
    "standard",
    [
        _draws(5000) + [0, 0.15],
        _draws(5000) * [0.85, 1],
        _draws(5000) * [0, 1],
        _draws(5000) * [np.nan, 1],
        _draws(20),
    ],
    ids=["shifted", "narrow", "stuck", "nan", "short"],
)
def test_wrong_draws_do_not_count(standard):
    assert not judge.check(MEAN + SD * standard, MEAN, SD)["agrees"]


def test_importance_sampling_corrects_laplace_on_a_log_gamma():
    mode, root = np.log([20.0]), np.array([[20**-0.5]])
    found = prepare.importance_moments(lambda x, a: jnp.sum(a * x - jnp.exp(x)), 20, mode, root)
    sd = np.sqrt(special.polygamma(1, 20))
    assert abs(mode - special.digamma(20)) > 0.1 * sd
    assert found["mean"] == pytest.approx(special.digamma(20), abs=0.01 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.01)


def test_publishing_fills_each_marked_part_and_keeps_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "saved", lambda results: ["a row"])
    monkeypatch.setattr(report, "tables", lambda rows: {"one": "1", "two": "2"})
    monkeypatch.setattr(report, "plot", lambda rows, path: None)
    page = "<!-- one -->\n{}<!-- end -->\nProse.\n<!-- two -->\n{}<!-- end -->\n"
    (tmp_path / "speed.md").write_text(page.format("", "old\n"))
    report.publish(tmp_path, tmp_path)
    assert (tmp_path / "speed.md").read_text() == page.format("\n1\n\n", "\n2\n\n")


@pytest.mark.parametrize(
    "job, value, agrees, said",
    [
        ("scale", 1e7, True, "floor missed"),
        ("scale", 3e7, True, "floor met"),
        ("scale", 1e9, False, "wrong moments"),
        ("tall", 30, True, "floor missed"),
        ("tall", 9, True, "aim met"),
    ],
)
def test_a_gpu_floor_needs_the_right_moments_and_knows_its_direction(job, value, agrees, said):
    assert gpu.verdict(gpu.JOBS[job], {"value": value, "agrees": agrees}) == said
    assert sum(job.seconds for job in gpu.JOBS.values()) < 8 * 60
