"""Checks on arguments, made before anything is compiled or allocated."""

import contextlib
import difflib
import functools
import inspect
import math
import numbers
import os
import pathlib
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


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
    """One typed PRNG key, from a key of either style."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif dtype == jnp.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"`key` must be one JAX key, such as jax.random.key(0); got {key!r}.")


def memory_limit() -> int:
    """The most bytes that one array may take: a quarter of the machine's, or the container's."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = 16 * 2**30
    for path in _CONTAINER_LIMITS:
        # The file is absent, or holds "max", where there is no limit.
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(pathlib.Path(path).read_text()))
    return total // 4


def fits_in_memory(
    what: str, size: float, remedy: str, limit: int | None = None, owner: str = "this machine"
) -> None:
    """Refuse an allocation of `size` bytes that is over `limit`: by default, `memory_limit`."""
    limit = memory_limit() if limit is None else limit
    if size > limit:
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB, over the limit of "
            f"{limit / 2**30:,.1f} GiB (a quarter of {owner}'s memory). {remedy}"
        )


def known_options(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make `function` answer a mistyped keyword with the nearest valid one."""
    valid = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        for name in kwargs:
            if name not in valid:
                raise TypeError(
                    f"{function.__name__}() has no option {name!r}. {suggest(name, valid)}"
                )
        return function(*args, **kwargs)

    return checked
