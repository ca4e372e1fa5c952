"""Spend on compiling what a program will repay, and make a small loop one kernel."""

import collections
import concurrent.futures
import contextlib
import copy
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from pdjax.core import devices, pulse
from pdjax.tracing.values import is_tracing
from pdjax.tracing.work import Work, work_of

# These only tune the speed.
_MOST_PROGRAMS = 64
_LARGEST_FUSED = 2**20  # floating-point operations in one pass over the program
# Optimising an operation takes as long as it saves on so many numbers, whatever the model.
_REPAID = 2**20
_SCATTER = 2**7  # numbers, which take longer than one turn of a loop that scatters
_SPLIT = 2**8  # operations, from which several cores share the compiling
# XLA cannot emit these inside a single CPU kernel.
_NEEDS_RUNTIME = ("custom_call", "scatter", "sort", "fft", "top_k", "convolution", "rng_bit")

_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()
_compilers = concurrent.futures.ThreadPoolExecutor(min(max(devices.cores() - 1, 1), 4), "compiler")


@functools.cache
def _offered(option: str, value: Any) -> dict[str, Any]:
    """An option for XLA's CPU compiler, unless this release has withdrawn it."""
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return {}
    return {option: value}


def _older_emitters() -> dict[str, Any]:
    """They compile in half the time, but make a slow loop of a scatter."""
    return _offered("xla_cpu_use_fusion_emitters", False)


def _options(work: Work, level: int, calls: int) -> dict[str, Any]:
    level = level if calls * work.in_all > _REPAID * work.operations else 0
    large = level > 0 and work.operations > _SPLIT
    options = {
        "xla_backend_optimization_level": level,
        # Each part costs a set-up of its own, so many more than the cores are a loss.
        "xla_cpu_parallel_codegen_split_count": 2 * devices.cores() if large else 1,
    }
    if level > 1:  # XLA's YNN fusions make a pass over the rows up to three times slower.
        options |= _offered("xla_cpu_experimental_ynn_fusion_type", "")
    # For a program that runs for seconds: slower to compile, and up to twice as fast.
    if level == 3:
        return options | _offered("xla_cpu_prefer_vector_width", 512)
    return options | ({} if level and _SCATTER * work.scattered > work.once else _older_emitters())


def can_work_ahead() -> bool:
    """Whether a core is spare, and arguments will lie where their stand-ins do."""
    return len(devices.in_use()) == 1 and not devices.on_accelerator() and devices.cores() > 1


def _ahead(lower: Callable[[], Callable[[], Any]]) -> bool:
    """Call `lower`, and in another thread what it returns. A later call meets any error again."""
    if not can_work_ahead():
        return False
    pulse.beat()
    # Tracing stays here, since a user's rules for derivatives are not safe in two threads.
    with contextlib.suppress(Exception):
        _compilers.submit(devices.for_a_thread(lower()))
        return True
    return False


class QuickJit:
    """`jit`, with XLA's options chosen from the program's size: never from the clock or the past.

    Unoptimised code compiles about four times as fast, and runs about half as fast.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        level: int = 1,
        *,
        calls: int = 2**10,
        static_argnums: int | Sequence[int] = (),
    ) -> None:
        """`level` is that of optimisation, if it is repaid in so many `calls`."""
        functools.update_wrapper(self, function)
        self._static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
        self._jit = functools.partial(jax.jit, function, static_argnums=self._static)
        self._plain, self._effort = self._jit(), (level, calls)
        self._others: dict[int, QuickJit] = {}
        self._chosen: Any = functools.lru_cache(_MOST_PROGRAMS)(lambda signature: [])
        self._with = functools.cache(lambda *options: self._jit(compiler_options=dict(options)))

    def over(self, chunks: int) -> "QuickJit":
        """The same function, where the `calls` are made on each of so many chunks of rows."""
        if chunks not in self._others:
            other = self._others[chunks] = copy.copy(self)
            other._effort = self._effort[0], self._effort[1] * chunks
        return self._others[chunks]

    def trace(self, *args: Any) -> Any:
        """As for `jit`. A later call does not trace again."""
        return self._plain.trace(*args)

    def zeros(self, *args: Any) -> Any:
        """NumPy arrays that stand in for what a call would give."""
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.trace(*args).out_info)

    def _jitted(self, args: tuple[Any, ...]) -> Any:
        if is_tracing() or devices.on_accelerator():  # only an outermost program takes options
            return self._plain
        leaves, structure = jax.tree.flatten(
            [arg for number, arg in enumerate(args) if number not in self._static]
        )
        static = [args[number] for number in self._static]
        shapes = [(getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves]
        if not (chosen := self._chosen((self._effort, structure, *static, *shapes))):
            options = _options(work_of(self.trace(*args).jaxpr), *self._effort)
            chosen.append(self._with(*options.items()))
        return chosen[0]

    def __call__(self, *args: Any) -> Any:
        return self._jitted(args)(*args)

    def ahead(self, *args: Any) -> bool:
        """Trace for a later call with arguments like these, and compile in another thread.

        XLA needs no Python, so this thread can trace the next program meanwhile. Nothing is run.
        The later call waits for the program, or compiles it if its turn has not come. This says
        whether it was begun.
        """
        return _ahead(lambda: self._jitted(args).lower(*args).compile)


quick_jit = QuickJit  # as a decorator


def apart(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` in compiled code, which a CPU must finish before it reads the result.

    A fused look-up spoils a loop, and `optimization_barrier` stops only rewrites, not fusion.
    """
    if devices.on_accelerator():
        return function(*args)
    return set_xla_metadata(jax.jit(function)(*args), inlineable="false")


def _compile(lowered: Any, serial: bool = False) -> Any:
    if devices.on_accelerator():
        return lowered.compile()
    # XLA's YNN fusions cannot go inside one kernel, and in a loop jaxlib 0.12.1's leak memory.
    options = _offered("xla_cpu_experimental_ynn_fusion_type", "")
    if serial:  # XLA would share a large operation among threads, which one kernel cannot call on
        options = options | {
            "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
            "xla_cpu_parallel_codegen_split_count": 1,
            "xla_cpu_prefer_vector_width": 512,
        }
    return lowered.compile(options | ({} if ".scatter" in lowered.as_text() else _older_emitters()))


def _first_entry(leaf: jax.Array) -> jax.Array:
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jnp.ravel(jax.random.key_data(leaf) if is_key else leaf)[0].astype(jnp.float32)


def _as_one_kernel(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """The program lowered as one kernel, or None if it cannot be."""

    # On CPU, XLA schedules each operation of a loop's body by itself, which costs several times
    # the arithmetic of a small model. This is the mark that XLA itself gives to tiny loops.
    @jax.jit
    def kernel(*args: Any) -> Any:
        # XLA aborts the process if such a kernel has an argument that it does not use.
        return function(*args), jnp.stack([_first_entry(leaf) for leaf in jax.tree.leaves(args)])

    def marked(*args: Any) -> Any:
        return set_xla_metadata(kernel(*args), xla_cpu_small_call="true", inlineable="false")

    lowered = jax.jit(marked).lower(*args)
    code = lowered.as_text()
    return None if any(f".{name}" in code for name in _NEEDS_RUNTIME) else lowered


def _build(function: Callable[..., Any], args: tuple[Any, ...], fuse: bool | None) -> Any:
    """Trace and lower a loop. What is returned compiles it, once, in whichever thread is first."""
    traced, kernel, lock = (jitted := jax.jit(function)).trace(*args), None, threading.Lock()
    allowed = fuse is not False and not devices.on_accelerator()
    allowed &= all(jnp.size(leaf) for leaf in jax.tree.leaves(args))
    if allowed and (fuse or work_of(traced.jaxpr).once < _LARGEST_FUSED):
        kernel = _as_one_kernel(jitted, args)
    # The steps hold the first arguments, so they are dropped once they have given the program.
    left: list[Any] = [traced, kernel]

    def finish(traced: Any, kernel: Any) -> Any:
        # The mark is only a hint, and the plain program is just as right.
        if kernel is not None:
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                program = _compile(kernel, serial=True)
                return lambda *args: program(*args)[0]
        return _compile(traced.lower())

    def program() -> Any:
        with lock:
            left[:] = [finish(*left)] if len(left) > 1 else left
            return left[0]

    return program


def _kept(function: Callable[..., Any], static: Any, args: Any, fuse: bool | None) -> Any:
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(jax.typeof(leaf) for leaf in leaves)
    settings = jax.config.read("jax_enable_x64"), devices.local()[0]
    signature = function, static, structure, shapes, settings
    with _lock:
        if signature not in _programs:
            _programs[signature] = _build(lambda *own: function(*static, *own), args, fuse)
            if len(_programs) > _MOST_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(signature)
        return _programs[signature]


def compiled(
    function: Callable[..., Any], static: tuple[Any, ...], *args: Any, fuse: bool | None = None
) -> Any:
    """`function(*static, *args)` compiled for arguments like `args`. Safe from several threads.

    The most recently used programs are kept, so memory stays flat over any number of models.
    A small program is made one kernel. `fuse` overrules that: False for a loop that seldom runs,
    and True for one whose large part seldom runs.
    """
    return _kept(function, static, args, fuse)()


def compile_ahead(function: Callable[..., Any], static: tuple[Any, ...], *args: Any) -> None:
    """`QuickJit.ahead`, for a later call of `compiled`."""
    _ahead(lambda: _kept(function, static, args, None))
