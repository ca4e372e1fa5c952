import os
import subprocess
import sys

CODE = """
import jax
from pdjax.cli import cache
cache._LARGEST = 20_000
cache.enable()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for number in range(20):
    jax.jit(lambda x: jax.numpy.sin(x) + number)(1.0)
"""


def test_the_compile_cache_keeps_under_its_cap(tmp_path):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path))
    (tmp_path / "pdjax").mkdir()
    (tmp_path / "pdjax/from-before-the-cap-cache").write_bytes(bytes(1000))
    command = [sys.executable, "-W", "error::UserWarning", "-c", CODE]
    subprocess.run(command, env=inherited | homes, check=True, timeout=120)
    assert 5000 < sum(path.stat().st_size for path in tmp_path.rglob("*-cache")) <= 20_000
