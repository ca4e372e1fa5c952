"""A machine with a GPU, played by two CPU devices. It prints one job's findings as JSON."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import pdjax
from pdjax.core import devices

jax.config.update("jax_num_cpu_devices", 2)
GPU, CPU = jax.devices()
jax.devices = jax.local_devices = lambda backend=None: [CPU if backend == "cpu" else GPU]
devices.is_accelerator = lambda device: device == GPU
KEY = jax.device_put(jax.random.key(0), GPU)


def model():
    """Its arrays are on the GPU. The posterior of exp(t) is Gamma(6, 2)."""
    shape, y = jax.device_put((np.float32(2), np.float32([0, 1, 3, 0])), GPU)
    return pdjax.Model(
        lambda t: shape * t - jnp.exp(t),
        lambda t, y: y * t - jnp.exp(t) / 4,
        y,
        simulate=lambda t, y, key: shape * jnp.exp(t) + jax.random.normal(key),
    )


def answers(result):
    """Where it ran, and the mean of 2·exp(t) by each way to it."""
    found = {"where": [result.diagnostics.setup_device, result.diagnostics.loop_device]}
    for name, device in ("gpu", GPU), ("cpu", CPU):
        two, key = jax.device_put((np.float32(2), KEY), device)
        found[name] = {
            "mean": [*map(float, result.expectation(lambda t, two=two: two * jnp.exp(t)))],
            "predicted": float(result.predict(key=key).mean()),
        }
    return found


def particles(count):
    start = jax.device_put(np.float32(0), GPU)
    return answers(pdjax.scale(model(), start, key=KEY, particles=count, time=50))


def chains(count):
    start = jax.device_put(np.float32(0), GPU)
    return answers(pdjax.sample(model(), start, key=KEY, chains=count, draws=4000 // count + 100))


if __name__ == "__main__":
    print(json.dumps({"scale": particles, "sample": chains}[sys.argv[1]](int(sys.argv[2]))))
