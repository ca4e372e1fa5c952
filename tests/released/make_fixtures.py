"""How the fixtures were written, by commit b75050e with JAX 0.10.

With a checkout of that commit in RELEASE, from the root of this one:

    PYTHONPATH=RELEASE:. python tests/released/make_fixtures.py

A fixture that exists is never written again.
"""

import os
import pathlib
import tempfile
import warnings
from unittest import mock

import jax

import pdjax
from tests.released import cases

SIZES = {
    "sample": {"chains": 2, "draws": 60},
    "scale": {"particles": 192, "time": 3.0, "spacing": 0.5},
}


def last_checkpoint(run, folder):
    """The file that a run would have left, had it been killed just before its end."""
    written, replace = [], os.replace

    def keep(source, destination):
        written.append(pathlib.Path(source).read_bytes())
        replace(source, destination)

    with mock.patch("os.replace", keep):
        run(checkpoint=folder / "run", checkpoint_every=0)
    return written[-2]


def make(name, case, folder):
    kind = name.partition("-")[0]

    def run(**more):
        options = SIZES[kind] | case.options() | more
        return getattr(pdjax, kind)(case.target(), key=jax.random.key(0), **options)

    if case.stopped == "checkpoint":
        return last_checkpoint(run, folder)
    try:
        result = run()
    except pdjax.SamplingError as error:
        result = error.partial
    result.save(folder / "run")
    return (folder / "run").read_bytes()


if __name__ == "__main__":
    warnings.simplefilter("ignore", pdjax.SamplingWarning)  # the runs are too short to mix
    for name, case in cases.CASES.items():
        if not cases.path(name).exists():
            with tempfile.TemporaryDirectory() as folder, jax.enable_x64(case.float64):
                made = make(name, case, pathlib.Path(folder))
            cases.path(name).write_bytes(made)
            print(name, len(made), "bytes")
