"""The last release's code, for timing beside today's."""

import compileall
import contextlib
import pathlib
import shutil
import subprocess
import tempfile
from collections.abc import Iterator

RELEASE = "b75050e"
ROOT = pathlib.Path(__file__).resolve().parents[1]


@contextlib.contextmanager
def released(*others: str) -> Iterator[pathlib.Path]:
    """A temporary folder that holds the release's `pdjax` package, and its `others` if named.

    A process imports it if the folder comes first on its path. `python -m` puts the working
    folder ahead of `PYTHONPATH`, so start the process there, with `PYTHONPATH` set to `ROOT` for
    today's benchmarks. Both packages are byte-compiled, as installed ones are.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, archive = pathlib.Path(name), pathlib.Path(name) / "release.zip"
        command = ["git", "archive", "-o", str(archive), RELEASE, "pdjax", *others]
        subprocess.run(command, cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        archive.unlink()
        for tree in (folder, ROOT):
            compileall.compile_dir(tree / "pdjax", quiet=1)
        yield folder
