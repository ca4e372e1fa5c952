"""Checks on arguments, made before anything is compiled or allocated."""

import difflib
import functools
import inspect
import math
import numbers
import pathlib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import psutil

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_THREEFRY = "threefry2x32"
_PROCESS = pathlib.Path("/proc/self")


def suggest(word: str, valid: Iterable[str]) -> str:
    """A sentence that names the valid word nearest to `word`, and lists the rest."""
    valid = list(valid)
    nearest = difflib.get_close_matches(word, valid, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{hint}Choose from: {', '.join(valid)}."


def choice(name: str, value: Any, valid: Iterable[str]) -> str:
    """`value`, if it is one of the `valid` words."""
    valid = list(valid)
    if not isinstance(value, str):
        raise TypeError(f"`{name}` must be one of {', '.join(valid)}; got {value!r}.")
    if value not in valid:
        raise ValueError(f"Unknown {name} {value!r}. {suggest(value, valid)}")
    return value


def _scalar(value: Any) -> Any:
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
    return value.item() if is_array and value.ndim == 0 else value


def count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `minimum`."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a whole number; got {value!r}.")
    if not math.isfinite(value) or value != math.floor(value) or value < minimum:
        raise ValueError(f"`{name}` must be a whole number of at least {minimum}; got {value!r}.")
    return int(math.floor(value))


def positive_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """`value` as a float, if it is finite and above zero."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number; got {value!r}.")
    if not math.isfinite(value) or value < 0 or (value == 0 and not allow_zero):
        least = "zero or more" if allow_zero else "above zero"
        raise ValueError(f"`{name}` must be finite and {least}; got {value!r}.")
    return float(value)


def as_key(key: Any) -> jax.Array:
    """One typed threefry key, from a key of any kind. Other kinds are hashed into one.

    Under `vmap`, an `rbg` key's numbers come from the first lane's key, which ties lanes together.
    """
    dtype = getattr(key, "dtype", None)
    is_typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (key.shape == () if is_typed else dtype == jnp.uint32 and key.shape in [(2,), (4,)]):
        raise TypeError(f"`key` must be one JAX key, such as jax.random.key(0); got {key!r}.")
    if is_typed and jax.random.key_impl(key) == _THREEFRY:
        return key
    words = jax.random.key_data(key).ravel() if is_typed else jnp.asarray(key)
    if not is_typed and len(words) == 2:
        return jax.random.wrap_key_data(words, impl=_THREEFRY)
    return functools.reduce(jax.random.fold_in, words, jax.random.key(0, impl=_THREEFRY))


def _matches(pattern: str, path: pathlib.Path) -> list[Any]:
    """What each line of one of Linux's files says. Where the file is absent, so is its limit."""
    try:
        return re.findall(pattern, path.read_text(errors="replace"), re.MULTILINE)
    except OSError:
        return []


def _cgroup_limits() -> Iterator[int]:
    """The limits on this process's memory cgroup, of either version, and on those above it."""
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(?:2 | .*\bmemory\b)"
    for root, mount in _matches(mounts, _PROCESS / "mountinfo"):
        for group in _matches(r"^\d+:(?:|.*\bmemory\b[^:]*):(.*)", _PROCESS / "cgroup"):
            # A container's mount shows only the tree below its own `root`.
            inner = pathlib.PurePath(group.removeprefix(root).lstrip("/"))
            for folder in inner, *inner.parents:
                for name in "memory.max", "memory.high", "memory.limit_in_bytes":
                    yield from map(int, _matches(r"^\d+", pathlib.Path(mount, folder, name)))


def memory_limit() -> int:
    """The most bytes that one array may take: a quarter of what this process may use."""
    own = dict(_matches(r"^Max (address space|data size) +(\d+)", _PROCESS / "limits"))
    limit = min([psutil.virtual_memory().total, *_cgroup_limits(), *map(int, own.values())]) // 4
    if "address space" in own:
        # JAX reserves gigabytes of addresses that it never fills, and this limit counts them.
        limit = min(limit, (int(own["address space"]) - psutil.Process().memory_info().vms) // 2)
    return limit


def fits_in_memory(
    what: str, size: float, remedy: str, limit: int | None = None, owner: str = "this machine"
) -> None:
    """Refuse an allocation of `size` bytes that is over `limit`: by default, `memory_limit`."""
    limit = memory_limit() if limit is None else limit
    if size > limit:
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB, over the limit of "
            f"{limit / 2**30:,.1f} GiB (at most a quarter of {owner}'s memory). {remedy}"
        )


def option_names(function: str, given: Iterable[str], valid: list[str]) -> None:
    """Refuse a mistyped keyword, and name the nearest valid one."""
    for name in given:
        if name not in valid:
            raise TypeError(f"{function}() has no option {name!r}. {suggest(name, valid)}")


def known_options(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make `function` answer a mistyped keyword with the nearest valid one."""
    valid = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        option_names(function.__name__, kwargs, valid)
        return function(*args, **kwargs)

    return checked
