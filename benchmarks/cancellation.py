"""What cancelling weights of opposite sign does to E|W|.

The problem is SCALE on N(0, 1), whose true mass stays 1, at an event rate low enough to give
negative weights. Run `python benchmarks/cancellation.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np

from pdjax import smc

PARTICLES, RUNS, CHECKPOINTS, INTERVAL = 512, 20, 40, 0.5
BROWNIAN = smc.gaussian_proposal(lambda y, s: (y, s))
MOVE = smc.importance_move(
    BROWNIAN, rho=lambda key, x, y, s: (1 - x**2) / 2, rate=lambda y: 0.6 + y**2 / 4
)


def final_means(kernel: smc.population.Kernel, key: jax.Array) -> jax.Array:
    keys = jax.random.split(key, CHECKPOINTS + 1)
    start = kernel.init(smc.walkers(jax.random.normal(keys[0], (PARTICLES,))))
    end, _ = jax.lax.scan(lambda old, key: kernel.step(key, old, INTERVAL), start, keys[1:])
    weight = end.sign * jnp.exp(end.log_weight + end.log_scale)
    return jnp.stack([jnp.abs(weight).mean(), weight.mean()])


def report(group: int | None) -> None:
    kernel = smc.smc(MOVE, cancel=smc.cancel_signs(BROWNIAN, group=group) if group else None)
    keys = jax.random.split(jax.random.key(0), RUNS)
    size, mass = np.asarray(jax.lax.map(lambda key: final_means(kernel, key), keys)).T
    print(
        f"group {group!s:>4}: E|W| {size.mean():.4g} ± {size.std(ddof=1) / RUNS**0.5:.2g}, "
        f"E[W] {mass.mean():.3g} ± {mass.std(ddof=1) / RUNS**0.5:.2g}, "
        f"sign ratio {np.mean(mass / size):.3f}"
    )


if __name__ == "__main__":
    for group in None, 32:
        report(group)
