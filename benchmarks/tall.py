"""How the cost grows with the rows, read from disk, and with SCALE's particles.

Run as `python -m benchmarks.tall FOLDER`. It writes 29 bytes a row there, and deletes them at the
end. The model is a logistic regression with an intercept and six standard normal covariates.
Each fit is a new process, with no compile cache, whose files have been dropped from the page
cache. Its time runs from the start of the process. It needs Linux.
"""

import argparse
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

TRUTH = np.array([-1, 0.5, -0.5, 0.25, -0.25, 0.1, 0])
FIGURE = pathlib.Path(__file__).resolve().parents[1] / "docs" / "figures" / "tall.png"
_STEP = 2**20
_SCALE_ROWS = 10**5


def simulate(x: np.ndarray, y: np.ndarray) -> None:
    """Fill in the data. A smaller set is the first rows of a larger one."""
    for start in range(0, len(y), _STEP):
        generator, size = np.random.default_rng(start), min(_STEP, len(y) - start)
        part = generator.standard_normal((_STEP, len(TRUTH)), np.float32)[:size]
        part[:, 0] = 1
        x[start : start + size] = part
        y[start : start + size] = generator.logistic(size=size) < part @ TRUTH


def write_rows(folder: pathlib.Path, count: int) -> None:
    x = np.lib.format.open_memmap(folder / "x.npy", "w+", np.float32, (count, len(TRUTH)))
    y = np.lib.format.open_memmap(folder / "y.npy", "w+", np.int8, (count,))
    simulate(x, y)
    x.flush()
    y.flush()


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


def _fit(folder: pathlib.Path, count: int) -> dict[str, Any]:
    peak = [0]
    threading.Thread(target=_watch_memory, args=(peak,), daemon=True).start()
    result = pdjax.sample(_model(folder, count), np.zeros(len(TRUTH)), key=jax.random.key(0))
    ended, used = time.time(), time.process_time()
    summary, found = result.summary(), result.diagnostics
    before = time.process_time()
    result.extend(1000)
    return {
        "ended": ended,
        "cpu": used,
        "sampling_cpu": time.process_time() - before,
        "private_bytes": peak[0],
        "ess": float(min(summary["ess_bulk"].min(), summary["ess_tail"].min())),
        **{name: found[name] for name in ("rows_read", "violations", "certified", "estimator")},
        **{name: summary[name].tolist() for name in ("mean", "sd", "mcse")},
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


def _launch(folder: pathlib.Path, job: str, count: int, bits: int) -> dict[str, Any]:
    for path in folder.glob("*.npy"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    settings = {"JAX_ENABLE_X64": str(int(bits == 64)), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", "benchmarks.tall", str(folder), "--job", job, str(count)]
    began = time.time()
    found = json.loads(subprocess.check_output(command, env=os.environ | settings))
    found |= {"job": job, "count": count, "bits": bits, "wall": found.pop("ended") - began}
    found["load"] = os.getloadavg()[0]
    print(json.dumps(found), flush=True)
    return found


def report(runs: list[dict[str, Any]]) -> None:
    """Print the table, and draw the figure."""
    from matplotlib.figure import Figure

    fits = [run for run in runs if run["job"] == "fit"]
    print("rows, bits, wall s, CPU s, load, private GB, ESS, rows an effective draw, violations")
    for run in fits:
        print(
            f"{run['count']:.0e}, {run['bits']}, {run['wall']:.0f}, {run['cpu']:.0f}, "
            f"{run['load']:.1f}, {run['private_bytes'] / 1e9:.2f}, {run['ess']:.0f}, "
            f"{run['rows_read'] / run['ess']:.2f}, {run['violations']}"
        )
    narrow, wide = [run for run in fits if run["bits"] == 32], fits[-1]
    gap = np.abs(np.subtract(narrow[-1]["mean"], wide["mean"]))
    error = np.hypot(narrow[-1]["mcse"], wide["mcse"])
    ratio = np.abs(np.divide(narrow[-1]["sd"], wide["sd"]) - 1)
    print(
        f"float32 against float64: means within {np.max(gap / wide['sd']):.3f} sd "
        f"({np.max(gap / error):.1f} standard errors), sds within {ratio.max():.1%}"
    )

    figure = Figure(figsize=(12, 3), layout="constrained")
    reads, set_up, memory, particles = figure.subplots(1, 4)
    counts = np.array([run["count"] for run in narrow])
    reads.loglog(counts, [run["rows_read"] / run["ess"] for run in narrow], "o-")
    reads.set(title="Rows read per effective draw", xlabel="rows")
    seconds = np.array([run["cpu"] - run["sampling_cpu"] for run in narrow])
    line = np.geomspace(counts[0], counts[-1])
    slope = (seconds[-1] - seconds[0]) / (counts[-1] - counts[0])
    set_up.loglog(counts, seconds, "o")
    set_up.loglog(line, seconds[0] + slope * (line - counts[0]), ":", label="constant + linear")
    set_up.set(title="Set-up and compiling", xlabel="rows", ylabel="CPU seconds")
    memory.semilogx(counts, [run["private_bytes"] / 1e9 for run in narrow], "o-")
    memory.semilogx(line, 1 + 16 * line / 1e9, ":", label="1 GB + 16 bytes a row")
    memory.set(title="Peak private memory, GB", xlabel="rows", ylim=(0, None))
    timed = next(run["seconds"] for run in runs if run["job"] == "particles")
    sizes, seconds = np.array(list(timed), int), np.array(list(timed.values()))
    print("µs a particle:", dict(zip(timed, np.round(1e6 * seconds / sizes, 2), strict=True)))
    particles.loglog(sizes, seconds, "o")
    particles.loglog(sizes, sizes * np.median(seconds / sizes), ":", label="linear")
    particles.set(title="SCALE, one unit of time", xlabel="particles", ylabel="CPU seconds")
    for axes in (set_up, memory, particles):
        axes.legend(frameon=False)
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=pathlib.Path, help="on a disk, and not in memory")
    parser.add_argument("--power", type=int, default=8, choices=range(5, 9), help="of the rows")
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        job = {"fit": _fit, "particles": _particles}[arguments.job[0]]
        print(json.dumps(job(arguments.folder, int(arguments.job[1]))))
        return
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder, most = pathlib.Path(name), 10**arguments.power
        write_rows(folder, most)
        runs = [_launch(folder, "particles", most // 100, 32)]
        runs += [_launch(folder, "fit", 10**power, 32) for power in range(4, arguments.power + 1)]
        report([*runs, _launch(folder, "fit", most, 64)])


if __name__ == "__main__":
    main()
