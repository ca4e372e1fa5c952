"""One process of a test that needs several devices or hosts. It prints its findings as JSON."""

import contextlib
import functools
import json
import signal
import sys
import threading
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import pdjax
from pdjax.core import devices
from pdjax.geometry.expansion import expansion
from pdjax.geometry.preconditioner import Preconditioner
from pdjax.mcmc.run import ChainRun
from pdjax.subsampling.envelope import ladder
from pdjax.subsampling.row_pass import bound_rows
from pdjax.targets.posterior import prepare
from pdjax.targets.rows import Rows

KEY = 0
ROWS = 5 * 2**15 - 17  # five chunks, the last of them padded


def counts_model(rows=ROWS, events=6):
    """Poisson counts under a Gamma(2, 1) prior. The rate is exactly Gamma(2 + events, 2)."""
    y = np.zeros(rows, np.float32)
    y[np.linspace(0, rows - 1, events).astype(int)] = 1
    return pdjax.Model(lambda t: 2 * t - jnp.exp(t), lambda t, y: y * t - jnp.exp(t) / rows, y)


def alone():
    return jax.default_device(jax.local_devices()[-1])


@contextlib.contextmanager
def chunks_read():
    numbers, chunk = set(), Rows.chunk

    def spy(self, number):
        # The set-up alone: a chain that leaves its balls reads every row, in a thread of its own.
        if self.count == ROWS and threading.current_thread() is threading.main_thread():
            numbers.add(number)
        return chunk(self, number)

    Rows.chunk = spy
    yield numbers
    Rows.chunk = chunk


def passes():
    posterior, preconditioner = (
        prepare(counts_model(), 0.0),
        Preconditioner(np.ones(1), np.eye(1) / 3),
    )

    def run():
        found = bound_rows(posterior, preconditioner, ladder(1), 2, split=True, expand=True)
        some = posterior.rows.map(jax.jit(lambda chunk: chunk.weight), without=[3, ROWS - 1])
        return jax.tree.leaves((found, expansion(posterior, preconditioner), [*some]))

    # A mesh's program has XLA's default options, and others would round in another way.
    with mock.patch("pdjax.tracing.compiling._options", return_value={}):
        shared = run()
        with alone():
            return {"same": all(map(np.array_equal, shared, run()))}


def chains(**options):
    with chunks_read() as numbers:
        result = pdjax.sample(
            counts_model(), 0.0, key=jax.random.key(KEY), chains=7, draws=600, **options
        )
    summary, rates = result.summary(), np.exp(result.draws)
    whole, cut = result.extend(90), result.extend(50).extend(40)
    return {
        "rate": [float(rates.mean()), float(rates.std() / np.sqrt(summary["ess_bulk"][0]))],
        "distinct": len(np.unique(result.draws[:, -1])),
        "cuts_agree": bool(np.array_equal(whole.draws, cut.draws)),
        "certified": result.diagnostics.certified,
        "estimator": result.diagnostics.estimator,
        "chunks": sorted(numbers),
    }


def adjusted():
    return chains(bound="metropolis", estimator="full")


def particles():
    def log_density(t):
        return 8 * t - 2 * jnp.exp(t)

    result = pdjax.scale(log_density, 0.0, key=jax.random.key(KEY), particles=1001, time=60.0)
    parents = np.array([one.parents for one in result.record.entries if one.parents is not None])[
        :, :1001
    ]
    share = -(-1001 // jax.device_count())
    return {
        "rate": np.array(result.expectation(jnp.exp), float).tolist(),
        "distinct": len(np.unique(result.particles)),
        "crossings": int(np.sum(parents // share != np.arange(1001) // share)),
    }


def diffusion():
    def run():
        return pdjax.cis(
            lambda x: -x, lambda x: jnp.eye(1), jnp.ones(1), 1.0, key=key, particles=4001
        )

    key = jax.random.key(KEY)
    result = run()
    return {
        "mean": np.array(result.expectation(lambda x: x[0]), float).tolist(),
        "density": np.array(result.density(jnp.zeros(1)), float).tolist(),
        "distinct": len(np.unique(result.positions)),
    }


def shares():
    result = pdjax.scale(lambda t: 8 * t - 2 * jnp.exp(t), 0.0, key=jax.random.key(KEY), time=20.0)
    held = result._run.state.population.state.position, *result.record.entries[-1][:2]
    return sorted({len(shard.data) for array in held for shard in array.addressable_shards})


def placed():
    """The first device poses as an accelerator, and the second as its host's CPU."""
    gpu, cpu = jax.devices()
    devices.is_accelerator, devices._cpu = lambda device: device == gpu, lambda: cpu
    model, key, found = counts_model(2000), jax.random.key(KEY), {}
    with devices.using([gpu]):
        for name, call, options in [
            ("few chains", pdjax.sample, {}),
            ("many chains", pdjax.sample, {"chains": 4096, "draws": 50}),
            ("asked", pdjax.sample, {"device": gpu}),
            ("few particles", pdjax.scale, {"particles": 128}),
            ("many particles", pdjax.scale, {}),
        ]:
            result = call(model, 0.0, key=key, **options)
            row, where = result.summary().row("x"), result.diagnostics
            held = result._run.chains.groups if call is pdjax.sample else result._run.state
            (device,) = jax.tree.leaves(held)[0].devices()
            places = [where.setup_device, where.loop_device, devices.names((device,))]
            found[name] = {"places": places, "mean": [float(row["mean"]), float(row["mcse"])]}
    return found


def terminated(path):
    advanced = ChainRun.advanced

    def signalled(run, length):
        if jax.process_index() == jax.process_count() - 1 and run.length > 50:
            signal.raise_signal(signal.SIGTERM)
        return advanced(run, length)

    ChainRun.advanced = signalled
    options = {"draws": 10**7, "checkpoint": path, "checkpoint_every": 10**6}
    pdjax.sample(counts_model(2000), 0.0, key=jax.random.key(KEY), **options)


def other_keys():
    try:
        pdjax.sample(lambda x: -(x**2), 0.0, key=jax.random.key(jax.process_index()))
    except ValueError as error:
        return str(error)


def endless(path):
    options = {"chains": 3, "draws": 10**7, "checkpoint": path, "checkpoint_every": 0}
    pdjax.sample(counts_model(), 0.0, key=jax.random.key(KEY), **options)


def resume(path):
    loaded = pdjax.load(path, counts_model())
    result, done = loaded.extend(200), loaded.draws.shape[1]
    unbroken = pdjax.sample(
        counts_model(), 0.0, key=jax.random.key(KEY), chains=3, draws=done + 200
    )
    if jax.process_index() == 0:
        result.save(path)  # one host alone must not wait for the others
    return {"done": done, "same": bool(np.array_equal(result.draws, unbroken.draws))}


def join(port, host):
    # JAX has no setting for the address that its CPU collectives listen on.
    from jaxlib import _jax

    address = f"127.0.0.1:{port}"
    collectives = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address,
        2,
        host,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=20,
    )


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    jax.config.update("jax_num_cpu_devices", request["devices"])
    if "port" in request:
        join(request["port"], request["host"])
    found = {name: globals()[name](**options) for name, options in request["jobs"].items()}
    print("\n" + json.dumps(found))
