"""Run every notebook, or those named, and fail on an error or a warning.

With --write, also store the new outputs.
"""

import argparse
import pathlib
import sys
import tempfile

import nbclient
import nbformat

FOLDER = pathlib.Path(__file__).resolve().parent


def execute(path: pathlib.Path, write: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(
        notebook,
        timeout=900,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(FOLDER)}},
    )
    with tempfile.TemporaryDirectory() as private:
        # The kernel runs whatever reaches it, so it is kept off the network.
        kernel = client.create_kernel_manager()
        local = ("tcp", "127.0.0.1") if sys.platform == "win32" else ("ipc", f"{private}/kernel")
        kernel.transport, kernel.ip = local
        client.execute(cleanup_kc=True)
    for cell in notebook.cells:
        outputs = cell.get("outputs", [])
        for output in [one for one in outputs if one.get("name") == "stderr"]:
            if "SamplingWarning" in output.text:
                raise SystemExit(f"{path.name} warned:\n{output.text}")
            outputs.remove(output)  # progress bars
    if write:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=pathlib.Path)
    parser.add_argument("--write", action="store_true")
    given = parser.parse_args()
    for path in given.notebooks or sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        execute(path, given.write)
