"""The file format: whole or refused, and true to the user's structure."""

import collections
import dataclasses
import hashlib
import os
import signal
import subprocess
import sys
import zipfile
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

import pdjax
from pdjax.runs.storage import archive
from pdjax.runs.storage.trees import pack_tree, unpack_tree
from pdjax.targets.layout import element_names
from tests.runs import cases

FIXTURE = cases.FIXTURES / "sample-1.pdjax"


class Pair(NamedTuple):
    second: Any
    first: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Box:
    width: Any
    height: Any


def reloaded(tree, path):
    archive.write(path, {"tree": pack_tree(tree)})
    return unpack_tree(archive.read(path)["tree"])


def test_any_structure_and_name_comes_back(tmp_path):
    one = np.ones(2, np.float32)
    names = ["σ²", "a/b", "../up", "", "$array", "a.b", "x\n\0y", "header.json"]
    tree = {
        "names": {name: one * number for number, name in enumerate(names)},
        "order": collections.OrderedDict(z=one, a=np.array(True)),
        "keys": [{3: one, 1: None}, {("a", 1): np.arange(2)}, ()],
        "classes": (Pair(one, 2 * one), Box(3 * one, 4 * one)),
    }
    cases.assert_equal(reloaded(tree, tmp_path / "file"), tree)


def test_a_class_that_the_program_lacks_keeps_its_names(tmp_path):
    local = collections.namedtuple("Local", ["slope", "base"])(np.ones(2), np.zeros(()))
    back = reloaded(local, tmp_path / "file")
    assert element_names(back) == element_names(local) and back.base == 0


def test_every_cut_and_every_changed_byte_is_refused(tmp_path):
    whole, path = FIXTURE.read_bytes(), tmp_path / "file"
    for place in [*range(0, len(whole), 397), *range(len(whole) - 120, len(whole))]:
        changed = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for damaged in (whole[:place], changed):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="corrupt"):
                pdjax.load(path)


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        pdjax.load(FIXTURE).save(tmp_path / "file")
    with pytest.raises(ValueError, match="Upgrade pdjax"):
        pdjax.load(tmp_path / "file")


def test_a_pickle_is_neither_written_nor_read(tmp_path):
    path, objects = tmp_path / "file", np.array([{}], object)
    with pytest.raises(ValueError, match="pickle"):
        archive.write(path, {"values": objects})
    assert not list(tmp_path.iterdir())
    with zipfile.ZipFile(path, "w") as zipped:
        with zipped.open("values.npy", "w") as member:
            np.save(member, objects)
        zipped.writestr("header.json", '{"version": 1, "values": {"$array": "values.npy"}}')
        zipped.comment = b"pdjax sha256 " + b"0" * 64
    body = path.read_bytes()[:-64]
    path.write_bytes(body + hashlib.sha256(body).hexdigest().encode())
    with pytest.raises(ValueError, match="pickle"):
        pdjax.load(path)


def test_bad_paths_are_refused(tmp_path):
    saved = pdjax.load(FIXTURE)
    for path, message in [(tmp_path, "must name a file"), (tmp_path / "no" / "file", "folder")]:
        with pytest.raises(ValueError, match=message):
            saved.save(path)
        with pytest.raises(ValueError, match=message):
            cases.sample(checkpoint=path)
    with pytest.raises(FileNotFoundError):
        pdjax.load(tmp_path / "absent")


STALLED_WRITER = """
import sys, numpy as np, pdjax
write, written = np.lib.format.write_array, []
def stall(file, values, **options):
    write(file, values, **options)
    written.append(values)
    if len(written) == 5:
        print("writing", flush=True)
        sys.stdin.read()
np.lib.format.write_array = stall
pdjax.load(sys.argv[1]).save(sys.argv[2])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_kill_during_a_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "run"
    path.write_bytes(FIXTURE.read_bytes())
    command = [sys.executable, "-c", STALLED_WRITER, cases.FIXTURES / "scale-1.pdjax", path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=cases.FIXTURES.parents[2], **pipes) as writer:
        assert writer.stdout.readline() == b"writing\n"
        writer.kill()
        assert writer.wait() == -signal.SIGKILL
    (unfinished,) = set(tmp_path.iterdir()) - {path}
    with pytest.raises(ValueError, match="cut short"):
        pdjax.load(unfinished)
    assert path.read_bytes() == FIXTURE.read_bytes()
