"""The cold time, the memory and the passes for up to a billion rows, read from disk.

Run as `python -m benchmarks.tall FOLDER`. It writes 29 bytes a row there, and deletes them at the
end unless `--keep` is given. The model is a logistic regression with an intercept and six standard
normal covariates. Each fit is a new process, with no compile cache, whose files have been dropped
from the page cache. Its time runs from the start of the process. It needs Linux, and exits with 1
if an answer is wrong or a floor is missed.
"""

import argparse
import concurrent.futures
import contextlib
import json
import os
import pathlib
import subprocess
import sys
import tempfile
import threading
import time
from typing import Any

import jax
import numpy as np

import pdjax
from benchmarks.released import RELEASE, ROOT, released

TRUTH = np.array([-1, 0.5, -0.5, 0.25, -0.25, 0.1, 0])
FIGURE = ROOT / "docs" / "figures" / "tall.png"
_STEP = 10**5
_SCALE_ROWS = 10**5


def _block(start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some rows, and their score and information at the truth, stacked."""
    generator = np.random.Generator(np.random.SFC64(start))
    x = generator.standard_normal((_STEP, len(TRUTH)), np.float32)
    x[:, 0] = 1
    chance = 1 / (1 + np.exp(-((wide := np.float64(x)) @ TRUTH)))
    y = generator.random(_STEP) < chance
    return x, np.int8(y), np.vstack([y - chance, wide.T * (chance * (1 - chance))]) @ wide


def simulate(x: Any, y: Any) -> np.ndarray:
    """Fill in the data, and give each block's sums. A smaller set is the start of a larger one."""

    def fill(start: int) -> np.ndarray:
        *parts, sums = _block(start)
        for column, part in zip((x, y), parts, strict=True):
            column[start : start + _STEP] = part[: len(y) - start]
        return sums

    with concurrent.futures.ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        return np.array([*pool.map(fill, range(0, len(y), _STEP))])


class _Written:
    """A mapped array that is filled by plain writes, which cost far less than page faults."""

    def __init__(self, array: np.memmap) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __setitem__(self, span: slice, values: np.ndarray) -> None:
        with pathlib.Path(str(self.array.filename)).open("r+b") as file:
            file.seek(self.array.offset + span.start * self.array.strides[0])
            file.write(values.data)


def write_rows(folder: pathlib.Path, count: int) -> None:
    """Write the files, unless the folder has enough rows from an earlier run."""
    if (sums := folder / "sums.npy").exists() and len(np.load(sums)) * _STEP >= count:
        return
    sums.unlink(missing_ok=True)
    x = np.lib.format.open_memmap(folder / "x.npy", "w+", np.float32, (count, len(TRUTH)))
    y = np.lib.format.open_memmap(folder / "y.npy", "w+", np.int8, (count,))
    found = simulate(_Written(x), _Written(y))
    os.sync()
    np.save(sums, found)


def reference(folder: pathlib.Path, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's means and sds, by a Newton step from the truth: within 3/√n sd or so."""
    sums = np.load(folder / "sums.npy")[: count // _STEP].sum(axis=0)
    covariance = np.linalg.inv(sums[1:])
    return TRUTH + covariance @ sums[0], np.sqrt(np.diag(covariance))


def _model(folder: pathlib.Path, count: int) -> pdjax.Model:
    def log_prior(theta: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(theta, 0, 2.5).sum()

    def log_likelihood(theta: jax.Array, row: Any) -> jax.Array:
        eta = row["x"] @ theta
        return row["y"] * eta - jax.nn.softplus(eta)

    data = {name: np.load(folder / f"{name}.npy", mmap_mode="r")[:count] for name in "xy"}
    return pdjax.Model(log_prior, log_likelihood, data)


def _watch_memory(peak: list[int]) -> None:
    while True:
        status = pathlib.Path("/proc/self/status").read_text()
        peak[0] = max(peak[0], 1024 * int(status.split("RssAnon:")[1].split()[0]))
        time.sleep(0.05)


def _fit(call: str, folder: pathlib.Path, count: int) -> dict[str, Any]:
    peak = [0]
    threading.Thread(target=_watch_memory, args=(peak,), daemon=True).start()
    result = getattr(pdjax, call)(_model(folder, count), 0 * TRUTH, key=jax.random.key(0))
    ended, used = time.time(), time.process_time()
    summary, found, (mean, sd) = result.summary(), result.diagnostics, reference(folder, count)
    sizes = ("ess_bulk", "ess_tail") if call == "sample" else ("ess",)
    gaps = np.abs([summary["mean"] - mean, summary["sd"] - sd])
    return {
        "ended": ended,
        "cpu": used,
        "private_bytes": peak[0],
        "ess": float(min(summary[name].min() for name in sizes)),
        "errors": float(np.max(gaps / summary["mcse"])),
        "passes": getattr(found, "passes", None),
        **{name: found[name] for name in ("rows_read", "violations", "certified", "estimator")},
    }


def _particles(folder: pathlib.Path, count: int) -> dict[str, Any]:
    """Processor seconds for a unit of time. A fixed spacing makes the counts comparable."""
    kernel = pdjax.scale_kernel(_model(folder, _SCALE_ROWS), np.zeros(len(TRUTH)))
    generator, seconds = np.random.default_rng(0), {}
    for size in [10**power for power in range(3, 10) if 10**power <= count]:
        state = kernel.init_whitened(generator.standard_normal((size, len(TRUTH)), np.float32))
        state = jax.block_until_ready(kernel.step(jax.random.key(0), state, 1.0)[0])
        before, steps = time.process_time(), max(1, 10**5 // size)
        for _ in range(steps):
            state = jax.block_until_ready(kernel.step(jax.random.key(0), state, 1.0)[0])
        seconds[size] = (time.process_time() - before) / steps
        if state.population.status != 0:
            raise SystemExit(f"SCALE failed with {size} particles.")
    return {"ended": time.time(), "seconds": seconds}


def _launch(
    folder: pathlib.Path, job: str, count: int, bits: int = 32, code: pathlib.Path = ROOT
) -> dict[str, Any]:
    for path in folder.glob("*.npy"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    settings = {"JAX_ENABLE_X64": str(int(bits == 64)), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    settings = os.environ | settings | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "benchmarks.tall", str(folder), "--job", job, str(count)]
    began = time.time()
    found = json.loads(subprocess.check_output(command, env=settings, cwd=code))
    found |= {"job": job, "count": count, "bits": bits, "wall": found.pop("ended") - began}
    if job != "particles":
        print(
            f"{job}{'' if code == ROOT else f' of {RELEASE}'}, {count:.0e} rows, float{bits}: "
            f"{found['wall']:.1f} s, {found['cpu']:.1f} s of CPU, load {os.getloadavg()[0]:.1f}, "
            f"{found['private_bytes'] / 1e9:.2f} GB private, {found['passes']} passes, "
            f"ESS {found['ess']:.0f}, {found['rows_read'] / found['ess']:.2f} rows for each, "
            f"moments within {found['errors']:.1f} standard errors",
            flush=True,
        )
    return found


def _slope(few: dict[str, Any], many: dict[str, Any]) -> float:
    return (many["private_bytes"] - few["private_bytes"]) / (many["count"] - few["count"])


def floors(folder: pathlib.Path, most: int) -> tuple[list[dict[str, Any]], bool]:
    """The fits of `most` rows and of a tenth as many, and whether every floor is met."""
    with released() as code:
        old = _launch(folder, "sample", most // 10, code=code)
    few, many = (_launch(folder, "sample", count) for count in (most // 10, most))
    scaled = [_launch(folder, "scale", count) for count in (most // 100, most // 10)]
    runs = [few, many, *scaled]
    checks = [
        (f"Time of {few['count']:.0e} rows over {RELEASE}'s", few["wall"] / old["wall"], 1 / 3),
        (f"Time of {most:.0e} rows over {few['count']:.0e}", many["wall"] / few["wall"], 12),
        ("Bytes for each further row, `sample`", _slope(few, many), 4),
        ("Bytes for each further row, `scale`", _slope(*scaled), 4),
        ("Passes", max(run["passes"] for run in runs), 4.5),
        ("Largest error, in standard errors", max(run["errors"] for run in runs), 4),
        ("Runs that are not certified", sum(not run["certified"] for run in runs), 0),
    ]
    for name, value, limit in checks:
        print(f"{name}: {value:.3g}, at most {limit:.3g}: {'met' if value <= limit else 'MISSED'}")
    return [few, many], all(value <= limit for _, value, limit in checks)


def draw(fits: list[dict[str, Any]], timed: dict[str, float]) -> None:
    """The figure of the manual."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3), layout="constrained")
    reads, cold, memory, particles = figure.subplots(1, 4)
    counts, seconds = (np.array([run[name] for run in fits]) for name in ("count", "cpu"))
    reads.loglog(counts, [run["rows_read"] / run["ess"] for run in fits], "o-")
    reads.set(title="Rows read per effective draw", xlabel="rows")
    line = np.geomspace(counts[0], counts[-1])
    slope = (seconds[-1] - seconds[0]) / (counts[-1] - counts[0])
    cold.loglog(counts, seconds, "o")
    cold.loglog(line, seconds[0] + slope * (line - counts[0]), ":", label="constant + linear")
    cold.set(title="Cold time", xlabel="rows", ylabel="CPU seconds")
    sizes = np.array([run["private_bytes"] for run in fits]) / 1e9
    memory.semilogx(counts, sizes, "o")
    memory.semilogx(line, sizes[0] + 2 * line / 1e9, ":", label="constant + 2 bytes a row")
    memory.set(title="Peak private memory, GB", xlabel="rows", ylim=(0, None))
    sizes, seconds = np.array(list(timed), int), np.array(list(timed.values()))
    print("µs a particle:", dict(zip(timed, np.round(1e6 * seconds / sizes, 2), strict=True)))
    particles.loglog(sizes, seconds, "o")
    particles.loglog(sizes, sizes * np.median(seconds / sizes), ":", label="linear")
    particles.set(title="SCALE, one unit of time", xlabel="particles", ylabel="CPU seconds")
    for axes in (cold, memory, particles):
        axes.legend(frameon=False)
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=pathlib.Path, help="on a disk, and not in memory")
    parser.add_argument("--power", type=int, default=9, choices=(7, 8, 9), help="of the most rows")
    parser.add_argument("--keep", action="store_true", help="leave the files, and use them again")
    parser.add_argument(
        "--figure", action="store_true", help="add fewer rows, float64 and particles, and draw"
    )
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    folder, most = arguments.folder.resolve(), 10**arguments.power
    if arguments.job:
        job, count = arguments.job[0], int(arguments.job[1])
        print(
            json.dumps(
                _particles(folder, count) if job == "particles" else _fit(job, folder, count)
            )
        )
        return
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if not arguments.keep:
            folder = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)))
        write_rows(folder, most)
        fits, met = floors(folder, most)
        if arguments.figure:
            fewer = [_launch(folder, "sample", 10**k) for k in range(5, arguments.power - 1)]
            _launch(folder, "sample", most // 10, 64)
            draw(fewer + fits, _launch(folder, "particles", most // 1000)["seconds"])
    sys.exit(not met)


if __name__ == "__main__":
    main()
