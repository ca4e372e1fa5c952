"""How often the intervals of `pdjax.cis` cover closed forms, beside a coarse Euler scheme.

python benchmarks/cis_coverage.py [--seeds 100] [--particles 1000] [--float64] [problem ...]
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jax.scipy.stats import multivariate_normal

import pdjax

EULER_STEPS = 4


class Problem(NamedTuple):
    """dX = A·X dt + diag(σ(X))·L dB, where σ is 1 or X. The parameters are A, L, start and time."""

    geometric: bool
    slope: Any
    mixing: Any
    start: Any
    time: float
    end: Any

    def parameters(self) -> tuple[jax.Array, ...]:
        return tuple(jnp.asarray(value, float) for value in self[1:5])


PROBLEMS = {
    "ou": Problem(False, [[-1.0]], [[0.8]], [2.0], 1.0, [0.3]),
    "correlated": Problem(
        False, [[-1.0, 0.6], [-0.4, -0.5]], [[0.8, 0.0], [0.5, 0.5]], [2.0, -1.0], 0.8, [0.3, -1.5]
    ),
    "geometric": Problem(True, [[-0.8]], [[0.4]], [1.0], 1.0, [0.3]),
}


def statistic(x: jax.Array) -> jax.Array:
    return x[0] * x[-1]


def coefficients(geometric: Any, slope: Any, mixing: Any) -> tuple[Callable, Callable]:
    # As one formula, so that both kinds of problem share a compiled program.
    power = jnp.asarray(geometric, slope.dtype)
    return lambda x: slope @ x, lambda x: (1 - power + power * x)[:, None] * mixing


def closed_form(problem: Problem, parameters: Any) -> jax.Array:
    """E statistic(X_t), and the density at the end point. A geometric A must be diagonal."""
    slope, mixing, start, time = parameters
    noise, end, size = mixing @ mixing.T, jnp.asarray(problem.end), len(start)
    if problem.geometric:
        growth = start * jnp.exp(jnp.diag(slope) * time)
        centre = jnp.log(growth) - jnp.diag(noise) * time / 2
        density = multivariate_normal.pdf(jnp.log(end), centre, noise * time) / jnp.prod(end)
        return jnp.stack([statistic(growth) * jnp.exp(noise[0, -1] * time), density])
    blocks = expm(time * jnp.block([[slope, noise], [0 * slope, -slope.T]]))
    mean, spread = blocks[:size, :size] @ start, blocks[:size, size:] @ blocks[:size, :size].T
    return jnp.stack([statistic(mean) + spread[0, -1], multivariate_normal.pdf(end, mean, spread)])


def by_cis(key: Any, geometric: Any, end: Any, parameters: Any, particles: int) -> Any:
    slope, mixing, start, time = parameters
    run = pdjax.cis(
        *coefficients(geometric, slope, mixing), start, time, key=key, particles=particles
    )
    values, errors = zip(run.expectation(statistic), run.density(end), strict=True)
    return jnp.stack(values), jnp.stack(errors)


def by_euler(key: Any, geometric: Any, end: Any, parameters: Any, particles: int) -> Any:
    slope, mixing, start, time = parameters
    drift, diffusion = coefficients(geometric, slope, mixing)
    gap = time / EULER_STEPS

    def path(draws: jax.Array) -> jax.Array:
        x = start
        for draw in draws:
            mean, root = x + gap * drift(x), jnp.sqrt(gap) * diffusion(x)
            x = mean + root @ draw
        return jnp.stack([statistic(x), multivariate_normal.pdf(end, mean, root @ root.T)])

    terms = jax.vmap(path)(jax.random.normal(key, (particles, EULER_STEPS, len(start))))
    return terms.mean(axis=0), terms.std(axis=0) / np.sqrt(particles)


def _scaled(parameters: Any, scales: jax.Array) -> Any:
    return [scale * value for scale, value in zip(scales, parameters, strict=True)]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _replicate(method: Callable, particles: int, keys: Any, *problem: Any) -> Any:
    geometric, end, parameters = problem

    def one(key: jax.Array) -> Any:
        def estimate(scales: jax.Array) -> Any:
            values, errors = method(key, geometric, end, _scaled(parameters, scales), particles)
            return values, (values, errors)

        return jax.jacrev(estimate, has_aux=True)(jnp.ones(4))

    return jax.lax.map(one, keys)


class Scores(NamedTuple):
    """Rows are the expectation and the density. Gradients scale A, L, the start and the time."""

    coverage: np.ndarray  # (2,), of nominal 95% intervals
    z: np.ndarray  # (2,), error of the mean over seeds, in its standard errors
    relative_error: np.ndarray  # (2,), mean standard error of one run over the truth
    gradient_coverage: np.ndarray  # (2, 4), with the spread over seeds as the standard error
    gradient_z: np.ndarray  # (2, 4)


def score(problem: Problem, method: Callable, seeds: int, particles: int) -> Scores:
    parameters, keys = problem.parameters(), jax.random.split(jax.random.key(0), seeds)
    arguments = problem.geometric, jnp.asarray(problem.end), parameters
    gradients, (values, errors) = jax.device_get(_replicate(method, particles, keys, *arguments))

    def exact(scales: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (closed_form(problem, _scaled(parameters, scales)),) * 2

    slopes, truth = jax.device_get(jax.jit(jax.jacfwd(exact, has_aux=True))(jnp.ones(4)))
    missed = (gradients - slopes) / gradients.std(axis=0, ddof=1)
    return Scores(
        np.mean(np.abs(values - truth) < 1.96 * errors, axis=0),
        (values - truth).mean(axis=0) / values.std(axis=0, ddof=1) * np.sqrt(seeds),
        errors.mean(axis=0) / np.abs(truth),
        np.mean(np.abs(missed) < 1.96, axis=0),
        missed.mean(axis=0) * np.sqrt(seeds),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--float64", action="store_true")
    options = parser.parse_args()
    print(
        "problem       method    quantity     covered      z  rel. error  gradients: covered, |z|"
    )
    with jax.enable_x64(options.float64):
        for name in options.problems:
            for method in by_cis, by_euler:
                scores = score(PROBLEMS[name], method, options.seeds, options.particles)
                for quantity, *row in zip(["expectation", "density"], *scores, strict=True):
                    print(
                        f"{name:13} {method.__name__:9} {quantity:12} {row[0]:7.1%} {row[1]:6.1f} "
                        f"{row[2]:11.2%} {row[3].min():18.1%} {np.abs(row[4]).max():5.1f}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
