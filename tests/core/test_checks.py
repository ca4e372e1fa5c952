"""Keys of every kind, and the memory that this process may really use."""

import os
import subprocess
import sys
import types

import jax
import numpy as np
import psutil
import pytest

from pdjax.core import checks

GIB = 2**30


def words(key):
    return np.asarray(jax.random.key_data(key))


@pytest.mark.parametrize("default", ["threefry2x32", "rbg"])
def test_threefry_keys_are_left_as_they_are(default):
    key = jax.random.key(7, impl="threefry2x32")
    with jax.default_prng_impl(default):
        assert checks.as_key(key) is key
        assert checks.as_key(words(key)) == key


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_another_key_becomes_a_pure_function_of_all_its_words(kind):
    data = np.vstack([np.zeros(4), np.eye(4), np.ones(4)]).astype(np.uint32)
    keys = jax.random.wrap_key_data(data, impl=kind)
    found = jax.jit(jax.vmap(checks.as_key))(keys)
    assert jax.random.key_impl(found) == "threefry2x32"
    assert len(np.unique(words(found), axis=0)) == len(data)
    assert checks.as_key(keys[3]) == checks.as_key(data[3]) == found[3]
    with pytest.raises(TypeError, match="one JAX key"):
        checks.as_key(keys)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine of 64 GiB, whose files about this process are in `tmp_path`."""
    monkeypatch.setattr(checks, "_PROCESS", tmp_path, raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=64 * GIB))


def test_a_system_without_linuxs_files_gets_its_true_memory(machine, monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert checks.memory_limit() == 16 * GIB


@pytest.mark.parametrize("root", ["/", "/docker/box"])
@pytest.mark.parametrize("level", ["", "job", "job/step"])
@pytest.mark.parametrize(
    ("kind", "group", "name", "none"),
    [
        ("cgroup2 cgroup2 rw", "0:", "memory.max", "max"),
        ("cgroup cgroup rw,memory", "4:memory", "memory.limit_in_bytes", 2**63 - 4096),
    ],
)
def test_the_least_limit_on_nested_cgroups(machine, tmp_path, root, level, kind, group, name, none):
    mount = tmp_path / "mount"
    (tmp_path / "mountinfo").write_text(f"40 36 0:36 {root} {mount} rw shared:4 - {kind}\n")
    (tmp_path / "cgroup").write_text(f"5:cpu:/other\n{group}:{root.rstrip('/')}/job/step\n")
    for folder in "", "job", "job/step", "other":
        limit = {level: 2 * GIB, "other": GIB}.get(folder, none)
        (mount / folder).mkdir()
        (mount / folder / name).write_text(f"{limit}\n")
    assert checks.memory_limit() == GIB // 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_what_is_allowed_fits_under_an_address_space_limit():
    code = """
import resource, jax, numpy, psutil
from pdjax.core import checks
jax.numpy.ones(3).sum()
room = psutil.Process().memory_info().vms + 2**28
resource.setrlimit(resource.RLIMIT_AS, (room, resource.getrlimit(resource.RLIMIT_AS)[1]))
assert numpy.empty(checks.memory_limit(), "uint8").size > 2**25
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
