"""Fit dX = μX dt + σX dB to irregular observations, by gradient descent through `pdjax.cis`.

This model's likelihood has a closed form, which is used only to simulate and to check the fit.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pdjax

Parameters = dict[str, jax.Array]


def simulate(count: int = 40) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    gaps = random.uniform(0.2, 0.6, count)
    returns = (0.2 - 0.3**2 / 2) * gaps + 0.3 * np.sqrt(gaps) * random.normal(size=count)
    return np.exp(np.concatenate([[0], np.cumsum(returns)])), gaps


def loss(parameters: Parameters, key: jax.Array, path: jax.Array, gaps: jax.Array) -> jax.Array:
    growth, noise = parameters["growth"], jnp.exp(parameters["log_noise"])

    def density(key: jax.Array, start: jax.Array, end: jax.Array, gap: jax.Array) -> jax.Array:
        run = pdjax.cis(
            lambda x: growth * x, lambda x: noise * x, start, gap, key=key, particles=16
        )
        return run.density(end).value

    keys = jax.random.split(key, len(gaps))
    return -jnp.mean(jnp.log(jax.vmap(density)(keys, path[:-1], path[1:], gaps)))


def fit(path: np.ndarray, gaps: np.ndarray, steps: int = 60) -> tuple[float, float]:
    # A density estimate can be negative, if rarely; such a step is skipped.
    optimizer = optax.apply_if_finite(
        optax.adam(optax.cosine_decay_schedule(0.08, steps), b1=0.6), 5
    )

    @jax.jit
    def step(parameters: Parameters, state: optax.OptState, key: jax.Array) -> tuple:
        updates, state = optimizer.update(jax.grad(loss)(parameters, key, path, gaps), state)
        return optax.apply_updates(parameters, updates), state

    parameters = {"growth": jnp.zeros(()), "log_noise": jnp.full((), -0.7, float)}
    state = optimizer.init(parameters)
    for key in jax.random.split(jax.random.key(0), steps):
        parameters, state = step(parameters, state, key)
    return float(parameters["growth"]), float(jnp.exp(parameters["log_noise"]))


def maximum_likelihood(path: np.ndarray, gaps: np.ndarray) -> tuple[float, float]:
    returns = np.diff(np.log(path))
    trend = returns.sum() / gaps.sum()
    variance = np.mean((returns - trend * gaps) ** 2 / gaps)
    return trend + variance / 2, np.sqrt(variance)


if __name__ == "__main__":
    data = simulate()
    print("through cis:  growth {:.4f}, noise {:.4f}".format(*fit(*data)))
    print("closed form:  growth {:.4f}, noise {:.4f}".format(*maximum_likelihood(*data)))
