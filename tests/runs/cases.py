"""The targets that the storage tests share.

`python -m tests.runs.cases` writes the fixtures of the present format, if they are missing.
Fixtures of earlier formats must stay, and so must `counts_model`, which made them.
"""

import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import pdjax
from pdjax.runs.storage import archive

FIXTURES = pathlib.Path(__file__).parent / "fixtures"
KEY = jax.random.key(0)
COUNTS = (np.arange(600) % 50 == 0).astype(int)
RATE = stats.gamma(2 + COUNTS.sum(), scale=1 / (1 + len(COUNTS)))
INIT, CONSTRAINTS = {"rate": 0.1}, {"rate": pdjax.positive}


def counts_model(counts=COUNTS, shape=2.0):
    """Poisson counts with a Gamma prior, whose posterior is `RATE`."""
    return pdjax.Model(
        lambda p: (shape - 1) * jnp.log(p["rate"]) - p["rate"],
        lambda p, count: count * jnp.log(p["rate"]) - p["rate"],
        counts,
    )


def sample(**options):
    options = {"key": KEY, "chains": 2, "estimator": "cv2", "constraints": CONSTRAINTS} | options
    return pdjax.sample(counts_model(), INIT, **options)


def scale(**options):
    options = {"key": KEY, "particles": 64, "constraints": CONSTRAINTS} | options
    return pdjax.scale(counts_model(), INIT, **options)


@functools.cache
def short(kind):
    return sample(draws=100, keep_path=True) if kind == "sample" else scale(time=10)


def assert_equal(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), one, other)


def assert_same_run(one, other):
    name = "draws" if hasattr(one, "draws") else "history"
    assert_equal(getattr(one, name), getattr(other, name))
    assert one.diagnostics == other.diagnostics


def assert_right(result):
    row = result.summary().row("rate")
    error = row["mcse"]
    assert abs(row["mean"] - RATE.mean()) < 4 * error < RATE.std() / 2


if __name__ == "__main__":
    for kind in ("sample", "scale"):
        if not (path := FIXTURES / f"{kind}-{archive.VERSION}.pdjax").exists():
            short(kind).save(path)
