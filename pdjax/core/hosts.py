"""What the processes of a `jax.distributed` job tell each other. With one, all this is free."""

import collections
import contextlib
import contextvars
import hashlib
import pickle
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from pdjax.core import devices
from pdjax.core.errors import SamplingError

Value = TypeVar("Value")

_SIGNS_OF_LOSS = ("gloo", "nccl", "connection", "socket", "heartbeat", "coordination", "deadline")
_in_step = contextvars.ContextVar("in_step", default=False)


@contextlib.contextmanager
def watched() -> Iterator[None]:
    """Turn the runtime's report of a broken link into an error that says what to do."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not (
            devices.spans_hosts() and any(sign in str(error).lower() for sign in _SIGNS_OF_LOSS)
        ):
            raise
        raise SamplingError(
            f"Host {jax.process_index()} lost contact with another host, which has probably "
            "stopped. Start the job again; if it had a `checkpoint`, go on from there with "
            "pdjax.load(path, target).extend(...)."
        ) from error


def _same(part: Any) -> Any:
    return part


def _exchange(values: np.ndarray) -> list[np.ndarray]:
    """Each host's array, given one of the same shape from all."""
    mesh = devices.mesh()
    assert mesh is not None
    with watched():
        found = np.asarray(devices.across(mesh, _same, devices.dealt(mesh, lambda _: values)))
    owners = [device.process_index for device in mesh.devices]
    return [found[owners.index(host)] for host in range(jax.process_count())]


def gathered(value: Value) -> list[Value]:
    """Every host's `value`, in order. All the hosts must call it."""
    if not devices.spans_hosts():
        return [value]
    data = np.frombuffer(pickle.dumps(value), np.uint8)
    # Few lengths, so that few programs are compiled. Unpickling ignores the padding.
    bits = int(np.max(_exchange(np.array([max(len(data), 1024).bit_length()], np.int32))))
    return [
        pickle.loads(part.tobytes()) for part in _exchange(np.pad(data, (0, 2**bits - len(data))))
    ]


def agreed(value: Value) -> Value:
    """The first host's `value`, for a choice that rests on a clock or on the machine."""
    return gathered(value)[0]


def divided(work: Callable[[list[Any]], list[Value]], items: list[Any]) -> list[Value]:
    """`work(items)`, of which each host does a share. An error on one is raised on all."""
    if not devices.spans_hosts():
        return work(items)
    count, failure = jax.process_count(), None
    own = items[jax.process_index() :: count]
    try:
        own = work(own) if own else []
    except Exception as error:
        own, failure = [], error
    shares = gathered((own, None if failure is None else repr(failure)))
    if failure is not None:
        raise failure
    for host, (_, message) in enumerate(shares):
        if message is not None:
            raise SamplingError(f"Host {host} failed with {message}")
    return [shares[number % count][0][number // count] for number in range(len(items))]


def check_same(what: str, tree: Callable[[], Any]) -> None:
    """Refuse to go on unless `tree()` has the same leaves on every host."""
    if not devices.spans_hosts():
        return
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree()):
        digest.update(
            np.asarray(jax.random.key_data(leaf) if devices.is_key(leaf) else leaf).tobytes()
        )
    if len(set(gathered(digest.digest()))) > 1:
        raise ValueError(
            f"The hosts differ in {what}. Under jax.distributed they share one run, so each must "
            "make the same call, with the same key and all of the data. For a separate run on "
            "each, use `device=jax.local_devices()`."
        )


@contextlib.contextmanager
def in_step(what: str, tree: Callable[[], Any]) -> Iterator[None]:
    """Work that all the hosts run together, in which they share passes over the rows.

    Elsewhere a pass stays on its host, so that one host alone may save or export a result.
    """
    check_same(what, tree)
    token = _in_step.set(True)
    try:
        with watched():
            yield
    finally:
        _in_step.reset(token)


def pass_mesh() -> Any:
    """The mesh for a pass over the rows, or None."""
    return devices.mesh(alone=not _in_step.get())


def readable(tree: Any) -> Any:
    """Arrays as they are, or as NumPy's if other hosts hold parts of them. All must call it."""
    if not devices.spans_hosts():
        return tree

    def own(leaf: jax.Array) -> dict[int, np.ndarray]:
        shards = leaf.addressable_shards
        return {part.index[0].start if leaf.ndim else 0: np.asarray(part.data) for part in shards}

    leaves, structure = jax.tree.flatten(tree)
    shares = (
        collections.ChainMap(*each) for each in zip(*gathered([*map(own, leaves)]), strict=True)
    )
    whole = (np.concatenate([x[k] for k in sorted(x)]) if len(x) > 1 else x[0] for x in shares)
    return jax.tree.unflatten(structure, whole)


def everywhere(mesh: Any, function: Callable[..., Any], static: Any, *args: Any) -> Any:
    """`devices.everywhere`, from this host's arrays to this host's arrays."""
    with watched():
        return devices.unbound(
            devices.everywhere(mesh, function, static, *devices.spread(mesh, args))
        )
