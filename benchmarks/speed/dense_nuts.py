"""BlackJAX's NUTS with a dense mass, on the posteriordb models."""

from typing import Any

import blackjax
import jax
import numpy as np

from benchmarks.speed import nuts, small
from benchmarks.speed.worker import Job, time_blocks


def warm(job: Job) -> list[dict[str, Any]]:
    """One chain after 1,000 steps of window adaptation. Its moments whiten pdmp-jax."""
    log_density, start, report = small.flat(job)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, log_density, is_mass_matrix_diagonal=False
    )
    state, tuning = jax.jit(lambda key: adaptation.run(key, start, 1000)[0])(jax.random.key(2**30))
    kernel = blackjax.nuts(log_density, **tuning)

    @jax.jit
    def block(state: Any, number: int) -> tuple[Any, jax.Array]:
        state, (draws, _) = nuts.chain(kernel, state, number, 1000)
        return state, draws

    run = time_blocks(block, state, job.seconds)
    (free,) = run["draws"]
    root = np.linalg.cholesky(np.cov(free.T))
    np.savez(job.cached("frame"), centre=free.mean(axis=0), root=root)
    return [run | {"draws": report(free[None]), "settings": f"step {tuning['step_size']:.2f}"}]
