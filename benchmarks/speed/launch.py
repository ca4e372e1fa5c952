"""Start a measurement in a pinned process, and judge what it hands back."""

import dataclasses
import json
import os
import pathlib
import pickle
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

from benchmarks import multilevel
from benchmarks.posteriordb import CASES
from benchmarks.speed import everyday, judge
from benchmarks.speed.worker import Job

ROOT = pathlib.Path(__file__).parents[2]
_ENVIRONMENTS = {"mhss.warm": ".venv-mhss", "pdmp_peer.warm": ".venv-pdmp-jax"}
_LABELS = {
    "ours.warm": "pdjax",
    "ours.warm_small": "pdjax",  # the release's name for the next
    "ours.everyday_model": "pdjax",
    "ours.multilevel_model": "pdjax",
    "tall_nuts.tuned": "tuned NUTS",
    "everyday.diagonal": "NumPyro NUTS",
    "everyday.dense": "NumPyro NUTS",
    "ours.cold": "pdjax, cold",
    "nuts.tuned": "tuned NUTS",
    "dense_nuts.warm": "dense NUTS",
    "numpyro_peers.cold": "NumPyro NUTS, cold",
    "numpyro_peers.hmcecs": "HMCECS",
    "mhss.warm": "MH-SS",
    "pdmp_peer.warm": "pdmp-jax",
    "scale.default": "default SCALE",
    "scale.brownian": "Brownian SCALE",
}
_SETTINGS = {
    "JAX_ENABLE_X64": "1",
    "JAX_ENABLE_COMPILATION_CACHE": "0",
    "JAX_PLATFORMS": "cpu",
    "TF_CPP_MIN_LOG_LEVEL": "3",
    "TF_ENABLE_ONEDNN_OPTS": "0",  # MH-SS imports TensorFlow, but its sampler does not use it.
}
_TIMEOUT = 3600
_BUSY = 0.2
_STORED_NOISE = 0.02, 0.03  # of a mean and of an sd, in the multilevel references


class NotMeasured(Exception):
    """A measurement could not be taken."""


@dataclasses.dataclass(frozen=True)
class Bench:
    """Where results go, where the outside references are, and the core that both sides use.

    `tree` holds the `pdjax` and the `benchmarks` that are run.
    """

    results: pathlib.Path
    references: pathlib.Path
    core: int
    toy: bool = False
    patience: float = 0.0
    tree: pathlib.Path = ROOT

    def _launch(self, job: Job, cores: set[int]) -> list[dict[str, Any]]:
        python = pathlib.Path(sys.executable)
        if job.sampler in _ENVIRONMENTS:
            python = ROOT / _ENVIRONMENTS[job.sampler] / "bin" / "python"
            if not python.exists():
                raise NotMeasured(f"{python} is missing. `make bench` makes it.")
        with tempfile.NamedTemporaryFile() as output:
            order = json.dumps(dataclasses.asdict(job) | {"launched": time.monotonic()})
            try:
                subprocess.run(
                    [python, "-m", "benchmarks.speed.worker", order, output.name],
                    cwd=self.tree,
                    env=os.environ | _SETTINGS,
                    preexec_fn=lambda: os.sched_setaffinity(0, cores),
                    timeout=_TIMEOUT,
                    check=True,
                )
            except subprocess.SubprocessError as error:
                raise NotMeasured(f"{job.sampler} failed on {job.model}.") from error
            return pickle.load(output)

    def _reference(self, job: Job) -> tuple[np.ndarray, np.ndarray]:
        if job.model.startswith("flights"):
            if not job.cached("reference").exists():
                self._launch(dataclasses.replace(job, sampler="prepare.prepare"), {self.core})
            moments = np.load(job.cached("reference"))
            return moments["mean"], moments["sd"]
        if job.model not in CASES:
            return everyday.reference(job.model)
        path = self.references / "posteriordb" / f"{job.model}.json"
        if not path.exists():
            raise NotMeasured(f"{path} is missing. Name its folder with --references.")
        entries = json.loads(path.read_text())["reference"].values()
        return np.array([e["mean"] for e in entries]), np.array([e["sd"] for e in entries])

    def _multilevel_reference(self, job: Job) -> dict[str, Any]:
        """The stored moments, or else those of tuned NUTS's last run."""
        case = multilevel.MODELS[job.model]
        job = dataclasses.replace(job, model=case.posterior or job.model)
        stored = ROOT / "benchmarks" / "reference" / f"{job.model}.json"
        if self.toy or not stored.exists():
            return dict(np.load(job.cached("reference")))
        found = json.loads(stored.read_text())
        moments = {key: np.hstack([found[key][s] for s in case.sites]) for key in ("mean", "sd")}
        return moments | {"noise": _STORED_NOISE}

    def _judged(self, job: Job, cores: set[int], stretch: int | None) -> list[dict[str, Any]]:
        if job.model in multilevel.MODELS:
            runs = self._launch(job, cores)
            reference = self._multilevel_reference(job) | {"tails": False}
        else:
            reference = dict(zip(("mean", "sd"), self._reference(job), strict=True))
            runs = self._launch(job, cores)
        for run in [*runs, *(run["cold"] for run in runs if "cold" in run)]:
            if (draws := run.pop("draws", None)) is not None:
                run |= judge.check(draws, **reference)
                if stretch:
                    run["ess"] = min(run["ess"], judge.stretch_ess(draws, stretch))
        return runs

    def measure(
        self,
        sampler: str,
        model: str,
        seconds: float = 0,
        *,
        cores: set[int] | None = None,
        stretch: int | None = None,
    ) -> dict[str, Any]:
        """The fastest of a sampler's settings that gives the right answer, if any does.

        `stretch` is the number of a peer's draws, if the ESS is to share their handicap.
        """
        cache = self.results / "cache"
        cache.mkdir(parents=True, exist_ok=True)
        # A multilevel toy has no reference but NUTS's run, which must be long enough to serve.
        most = 5 if model in multilevel.MODELS else 0.5
        seconds = min(seconds, most) if self.toy else seconds
        patience = 0 if cores is None else self.patience
        job = Job(sampler, model, seconds, str(cache), str(self.references), self.toy, 0, patience)
        runs = self._judged(job, cores or {self.core}, stretch)
        for run in runs:
            run["busy"] = max(run["others"], run["wall"] - run["cpu"]) > _BUSY * run["wall"]
            print(
                f"  {model}, {sampler} ({run['settings']}): ESS {run['ess']:,.0f} in "
                f"{run['wall']:.2f} s, {run['cpu']:.2f} s of CPU; means off by "
                f"{run['mean_error']:.3f} sd, sds by {run['sd_error']:.1%}"
                + ("" if run["agrees"] else "; FAILS THE CHECK"),
                flush=True,
            )
        # Processor time, so that a busy moment cannot pick a peer's worse setting.
        best = max(runs, key=lambda run: (run["agrees"], run["ess"] / run["cpu"]))
        tried = {run["settings"]: [run["ess"] / run["cpu"], run["agrees"]] for run in runs}
        label = _LABELS[sampler] + (f" on {len(cores)} of 2 cores" if cores else "")
        return best | {"label": label, "tried": tried}
