"""How often `scale`'s nominal 95% intervals cover the truth, over many seeds.

Run as `python -m benchmarks.scale_coverage`. It fails if any share is below 88%.
"""

import argparse
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import pdjax

_MEAN = float(special.digamma(1))


def _log_gamma(x: jax.Array) -> jax.Array:
    return jnp.sum(x - jnp.exp(x))


def _normal(x: jax.Array) -> jax.Array:
    return -jnp.sum((x - _MEAN) ** 2) / 2


def _statistics(x: jax.Array) -> jax.Array:
    return jnp.stack([x[0], (x[0] - _MEAN) ** 2, x[0] > 0])


_SKEWED = [_MEAN, np.pi**2 / 6, np.exp(-1)]
CASES = {
    "normal": (_normal, 1, [_MEAN, 1, special.ndtr(_MEAN)], {}),
    "log-gamma": (_log_gamma, 1, _SKEWED, {}),
    "log-gamma-positive": (_log_gamma, 1, _SKEWED, {"weights": "positive"}),
    "log-gamma-langevin": (_log_gamma, 1, _SKEWED, {"operator": "langevin"}),
    "log-gamma-4d": (_log_gamma, 4, _SKEWED, {}),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    print("Each triple is for the mean, the variance and P(x > 0) of the first coordinate.")
    worst = 1.0
    for name in arguments.cases:
        log_density, size, truth, options = CASES[name]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pdjax.SamplingWarning)
            runs = (
                pdjax.scale(log_density, jnp.zeros(size), key=jax.random.key(seed), **options)
                for seed in range(arguments.seeds)
            )
            value, error = np.stack([run.expectation(_statistics) for run in runs], axis=1)
        covered = np.mean(np.abs(value - truth) < 1.96 * error, axis=0)
        worst = min(worst, covered.min())
        print(
            f"{name}: coverage {covered.round(2)}, "
            f"standard error over spread {(error.mean(0) / value.std(0, ddof=1)).round(2)}, "
            f"bias over standard error {((value.mean(0) - truth) / error.mean(0)).round(2)}, "
            f"{len(caught)} warnings",
            flush=True,
        )
    return int(worst < 0.88)


if __name__ == "__main__":
    sys.exit(main())
