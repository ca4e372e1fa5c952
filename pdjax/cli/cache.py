"""Keep compiled programs between commands. The library itself leaves JAX's settings alone."""

import os
import pathlib
import sys
import tempfile

import jax

_LARGEST = 2**29  # bytes, beyond which JAX drops the programs used longest ago


def _user_folder() -> pathlib.Path:
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(given):
        return pathlib.Path(given)
    return pathlib.Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def enable() -> None:
    """Use the user's cache folder, unless they have set JAX's cache up or it is not writable."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    try:
        folder = _user_folder() / "pdjax"
        # Whoever can write compiled code here can run it as this user.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        # Entries written with no cap have no time of last use, and JAX 0.10 cannot evict them.
        for entry in folder.glob("*-cache"):
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink(missing_ok=True)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jax.config.values["jax_compilation_cache_max_size"] < 0:
        jax.config.update("jax_compilation_cache_max_size", _LARGEST)
