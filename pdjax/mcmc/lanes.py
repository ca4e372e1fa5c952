"""Run many chains in one program: vmapped on each device, and sharded over a host's devices."""

import functools
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from pdjax.core import devices as mesh
from pdjax.pdmp.thinning import Noise, Ran, Records, Walker

# Under `vmap` each step copies the whole buffer of records, so it is kept short, and filled in
# rounds. Lanes wait for each other at the end of a round.
ROUND = 32
_DEVICE_BYTES = 2**28


class Request(NamedTuple):
    """What a chain asks of the thinning loop."""

    outside: bool
    walker: Walker
    noise: Noise
    cursor: Any
    ticks: Any


Journey = Generator[Request, Ran, Any]


@functools.cache
def program(run: Callable[..., Ran], skeleton: bool, rounds: int) -> Callable[..., Ran]:
    """One device's work: a `Ran` with leading axes (lane, round), for requests with a lane axis."""

    def lane(request: Any, sampler: Any, spacing: Any, budget: Any) -> Ran:
        walker, noise, cursor, ticks = request
        noise = noise._replace(key=jax.random.wrap_key_data(noise.key, impl="threefry2x32"))

        def fill(carry: Any, _: None) -> tuple[Any, Ran]:
            walker, cursor, ticks = carry
            args = walker, noise, cursor, spacing, ticks, budget
            ran = run(False, ROUND, skeleton, sampler, None, *args)
            return (ran.walker, ran.cursor, ticks - ran.ticks), ran

        return jax.lax.scan(fill, (walker, cursor, ticks), length=rounds)[1]

    def lanes(requests: Any, *shared: Any) -> Ran:
        if len(requests[-1]) > 1:
            return jax.vmap(lambda request: lane(request, *shared))(requests)
        # A lone chain keeps real branches.
        ran = lane(jax.tree.map(lambda leaf: leaf[0], requests), *shared)
        return jax.tree.map(lambda leaf: leaf[None], ran)

    return lanes


def stacked(requests: list[Request]) -> Any:
    """Requests as NumPy arrays with a leading axis, as `program` takes them."""
    plain = [
        (walker, noise._replace(key=jax.random.key_data(noise.key)), cursor, ticks)
        for _, walker, noise, cursor, ticks in requests
    ]
    return jax.tree.map(lambda *parts: np.stack(parts), *plain)


def _joined(rounds: Ran) -> Ran:
    """One lane's rounds, as if they had been one call."""
    count, *buffers = rounds.records
    filled = np.arange(ROUND) < count[:, None]
    return jax.tree.map(lambda leaf: leaf[-1], rounds)._replace(
        records=Records(count.sum(), *jax.tree.map(lambda buffer: buffer[filled], buffers)),
        ticks=rounds.ticks.sum(),
        counts=jax.tree.map(np.sum, rounds.counts),
    )


def drive(
    journeys: list[Journey],
    lanes: Callable[..., Ran],
    shared: tuple[Any, ...],
    alone: Callable[[Request], Ran],
    scratch: int,
) -> list[Any]:
    """Take every journey to its end, and return what each returns.

    Args:
        lanes: a `program`, whose other arguments are `shared`.
        alone: serves a chain outside the balls, whose steps would cost every lane all the rows.
        scratch: roughly the bytes that one lane needs, which limits how many run at once.
    """
    devices = mesh.mesh(own=True)
    if devices is None:
        devices = Mesh(np.array(list(jax.numpy.zeros(()).devices())), (mesh.AXIS,))
    width = int(np.clip(_DEVICE_BYTES // scratch, 1, -(-len(journeys) // devices.size)))
    shared, total = mesh.spread(devices, shared), width * devices.size
    ends: dict[int, Any] = {}
    asking: dict[int, Request] = {}

    def resume(number: int, ran: Any) -> None:
        try:
            request = journeys[number].send(ran)
            while request.outside:
                request = journeys[number].send(alone(request))
            asking[number] = request
        except StopIteration as end:
            ends[number] = end.value

    waiting = iter(range(len(journeys)))
    while True:
        # A chain that has finished hands its lane to one that waits.
        while len(asking) < total and (number := next(waiting, None)) is not None:
            resume(number, None)
        if not asking:
            return [ends[number] for number in range(len(journeys))]
        numbers, requests = list(asking), list(asking.values())
        requests += [requests[0]._replace(ticks=np.int32(0))] * (total - len(requests))
        asking.clear()
        each = mesh.dealt(devices, lambda k, own=requests: stacked(own[k :: devices.size]))  # type: ignore[misc]
        found = jax.device_get(mesh.across(devices, lanes, each, *shared))
        for place, number in enumerate(numbers):
            index = divmod(place, devices.size)[::-1]
            resume(number, _joined(jax.tree.map(lambda leaf, at=index: leaf[at], found)))
