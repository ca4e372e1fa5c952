"""What version 0.1.0 made public. Add to it freely, but take nothing away and change nothing."""

import dataclasses
import enum
import functools
import importlib.util
import inspect
import math
import pathlib
import re
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.cli.main import main
from tests.released import cases

LONG_RUN = "target_ess=None, time_limit=None, checkpoint=None, checkpoint_every=60.0, progress=None"
ALGORITHM = {
    "__call__": "(logdensity_fn, **options)",
    "init": "(position, logdensity_fn, rng_key=None)",
    "build_kernel": "(**fixed)",
}
METHODS = ["zigzag", "bps", "boomerang", "reflection", "resample", "forward"]

# A name's parameters, or None if it only has to exist. A default of ... is a function.
NAMES = {
    "pdjax": {
        "sample": f"""(target, init=None, *, key, method="auto", estimator="auto", bound="auto",
            chains=4, draws=None, constraints=None, chain_inits=None, warmup=None, spacing=None,
            refresh_rate=None, whiten="auto", centre=None, keep_path=False, max_steps=None,
            {LONG_RUN})""",
        "scale": f"""(target, init=None, *, key, particles=1024, time=100.0, operator="auto",
            proposal="auto", estimator="auto", weights="auto", constraints=None, burn_in=None,
            spacing=None, threshold=0.5, resampling="systematic", initial_particles=None,
            whiten=True, centre=None, uniform_rows=False, rate=None, degrees_of_freedom=None,
            {LONG_RUN})""",
        "cis": """(drift, diffusion, start, time, *, key, particles=10_000, events=None,
            max_events=4096)""",
        "find_mode": "(target, init=None, *, optimizer=None, constraints=None)",
        "load": """(path, target=None, *, init=None, constraints=None, method=None, bound=None,
            rate=None)""",
        "sample_kernel": "(target, init=None, *, key)",
        "scale_kernel": """(target, init=None, *, operator="auto", proposal="auto",
            estimator="auto", weights="signed", constraints=None, whiten=True, centre=None,
            uniform_rows=False, rate=None, degrees_of_freedom=None, resampling="systematic",
            threshold=0.5)""",
        "Model": "(log_prior, log_likelihood, data)",
        "from_numpyro": "(model_fn, /, *args, **kwargs)",
        "interval": "(lower, upper)",
        "Bound": "(intercept, slope=0.0, horizon=inf)",
        "Subsample": "(kind, *, batch=1, constants=None)",
        "SamplingError": "(message, partial=None)",
        **dict.fromkeys(["SamplingWarning", "Status", "positive", "ordered", "simplex"]),
        **dict.fromkeys(["mcmc", "pdmp", "plots", "smc", "__version__"]),
    },
    "pdjax.mcmc": {
        "Dynamics": """(velocity, jump, signed_rate=..., flow=None, heading=None, force=None,
            gain=None, refresh=None, refresh_rate=None, refresh_period=None, name="custom")""",
        "zigzag": "(*, flip_rate=0.0, directions=None)",
        "bouncy_particle": "(*, velocities='gaussian')",
        "boomerang": "(*, refresh_period=None)",
        "reflection": "(*, refresh_period=None)",
        "velocity_resampling": "(*, velocities='gaussian')",
        "forward_event_chain": "(*, velocities='gaussian', renewal=0.0)",
        "variable_speed": "(log_speed)",
        "kernel": """(log_density, *, method="bps", time=1.0, bound="auto", refresh_rate=None,
            centre=None, scale=None, max_steps=100_000)""",
        "nonreversible_metropolis": "(log_density, *, step_size, moves=1, refresh_rate=0.7)",
        "check_dynamics": "(method, *, key, size=3, draws=200_000)",
        "check_status": "(status)",
    },
    "pdjax.pdmp": {
        "Process": "(flow, rate, jump, *, invert=None, bound='auto', horizon=None)",
        "simulate": "(process, state, time, *, key, start_time=0.0, max_steps=100_000_000)",
        "Path": None,  # its constructor takes private parts
        "generator": "(process, f, state, *, key, draws=1000)",
        "adjoint": "(process, density, state, *, sources=None)",
        "check_invariance": "(process, draw, *, key, draws=200_000)",
        "first_arrival": "(intercept, slope, exponential, floor=0.0)",
    },
    "pdjax.smc": {
        "smc": """(move, *, resampling="systematic", threshold=0.5, every=None, cancel=None,
            budget=100_000, lanes=None, axis_name=None)""",
        "run": "(kernel, population, times, *, key, f=..., args=())",
        "importance_move": "(proposal, *, rate, exponent=1.0, operator=None, rho=None)",
        "Proposal": "(sample, log_density)",
        "gaussian_proposal": "(moments)",
        "walkers": "(positions)",
        "record_path": "(move, start, time, *, key, max_events=4096, args=())",
        "cancel_signs": "(proposal, *, group=256)",
        "Moved": "(state, elapsed, log_factor, sign, counts, status)",
        "per_particle": "(move)",
        "total": "(tally)",
    },
    "pdjax.bounds": {
        "enclose": "(function, center, radius, *args, thorough=False)",
        "Enclosure": "(lower, upper, first, second, third, kink, bend, switches)",
        "Uncertifiable": "(operation, reason='has no rule')",
        "register_rule": "(primitive, table)",
        "mend": "(function)",
    },
    "pdjax.plots": {
        "traces": "(result, *, names=None)",
        "path": "(result, *, names=None, chain=0, segments=150)",
        "particles": "(result, *, names=None)",
        "thinning": "(results)",
    },
    "pdjax.interop.blackjax": {
        "Algorithm": "(method)",
        "as_algorithm": "(source)",
        **dict.fromkeys(METHODS, ALGORITHM["__call__"]),
    },
    "pdjax.datasets": {"flights": "(name='flights-7')", "flights_design": "(*, carriers=False)"},
}

STATUSES = """OK BOUND_VIOLATED NOT_FINITE STALLED OUT_OF_BUDGET OUTSIDE_SUPPORT DISCONTINUOUS
    BAD_WEIGHTS NOT_SMOOTH SINGULAR UNRESOLVED"""  # numbered from 0

DIAGNOSTICS = {
    "sample": """certified method estimator bound blocker continuity_unproved violations proposals
        events refreshes rows_read steps_outside refresh_rate spacing time stopped notes""",
    "scale": """certified violations proposals events rows_read negative_weights sign_ratio
        effective_size resamplings decay_rate useful_lanes operator proposal estimator weights
        spacing burn_in notes stopped""",
    "cis": """certified smoothness violations proposals events rows_read negative_weights
        sign_ratio effective_size tail_index useful_lanes rate""",
}
COLUMNS = {
    "sample": "mean sd q05 q95 mcse ess_bulk ess_tail r_hat",
    "scale": "mean sd q05 q50 q95 mcse ess",
}
RESULTS = {
    "sample": {
        **dict.fromkeys(["draws", "diagnostics"]),
        "summary": "()",
        "to_arviz": "(*, log_likelihood=False)",
        "save": "(path)",
    },
    "scale": {
        **dict.fromkeys(["particles", "weights", "history", "time", "diagnostics"]),
        "expectation": "(f)",
        "summary": "()",
        "to_arviz": "(*, resample=True, draws=4000, log_likelihood=False)",
        "save": "(path)",
    },
}
EXTEND = {"sample": f"(draws=None, *, {LONG_RUN})", "scale": f"(time, *, {LONG_RUN})"}
PATH = {
    **dict.fromkeys(["times", "positions", "duration"]),
    "after": "(burn_in)",
    "at": "(times)",
    "resample": "(spacing)",
    "mean": "()",
    "covariance": "()",
    "expectation": "(f, *, batches=None)",
    "ess": "(f=None, *, batches=None)",
}
ESTIMATE = "value standard_error"
STATE, INFO = "position velocity status", "status certified proposals events refreshes violations"
POPULATION = "state log_weight sign log_scale ancestor steps status culprit"

FLAGS = {"": ["--version", "demo", "run"], "demo": ["--seed", "--output"], "run": ["--output"]}
EXTRAS = "plot demo arviz numpyro blackjax cuda tpu test lint bench notebooks"

KEY = jax.random.key(0)
FIXTURE = {"sample": "sample-pytree-path", "scale": "scale-positive"}


def breaks(released, function):
    """The ways in which a call that fitted the `released` parameters may now go wrong."""
    stub = eval(f"(lambda {released[1:-1]}: 0)", {"inf": math.inf})
    old, new = inspect.signature(stub).parameters, inspect.signature(function).parameters
    places, found = list(new.values()), []
    for place, was in enumerate(old.values()):
        if was.kind in (was.VAR_POSITIONAL, was.VAR_KEYWORD):
            # A new positional parameter would take the first of *args.
            among = places if was.kind == was.VAR_KEYWORD else places[place : place + 1]
            if was.kind not in [now.kind for now in among]:
                found.append(f"{was} is gone or has moved")
        elif (now := new.get(was.name)) is None:
            found.append(f"{was.name} is gone")
        elif now.kind not in (was.kind, was.POSITIONAL_OR_KEYWORD):
            found.append(f"{was.name} is now {now.kind.description}")
        elif was.kind != was.KEYWORD_ONLY and places.index(now) != place:
            found.append(f"{was.name} has moved")
        elif was.default is not was.empty:
            is_function = callable(now.default) and now.default is not now.empty
            if not (is_function if was.default is ... else now.default == was.default):
                found.append(f"{was.name} has another default")
    for now in places:
        starred = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if now.name not in old and now.default is now.empty and not starred:
            found.append(f"{now.name} is new and required")
    return found


def assert_members(owner, members):
    for name, parameters in members.items():
        member = getattr(owner, name)
        assert parameters is None or not breaks(parameters, member), name


def assert_tuple(value, fields):
    """For a named tuple or its class, whose fields users may unpack in order."""
    assert issubclass(value if isinstance(value, type) else type(value), tuple)
    assert list(value._fields[: len(fields.split())]) == fields.split()


def assert_diagnostics(diagnostics, kind):
    fields = DIAGNOSTICS[kind].split()
    assert [field.name for field in dataclasses.fields(diagnostics)][: len(fields)] == fields


@functools.cache
def loaded(kind):
    return pdjax.load(cases.path(FIXTURE[kind]))


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a, b=1, *, c=2: 0, None),
        (lambda a, b=1, d=0, *, e=0, c=2, **more: 0, None),
        (lambda a=0, b=1, c=2: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, b=1, *, d=2: 0, "c is gone"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b is now keyword-only"),
        (lambda a, /, b=1, *, c=2: 0, "a is now positional-only"),
        (lambda a, b=1, *, c=3: 0, "c has another default"),
        (lambda a, b, *, c=2: 0, "b has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_the_check_allows_additions_and_nothing_else(function, fault):
    assert breaks("(a, b=1, *, c=2)", function) == ([fault] if fault else [])


def test_the_checks_of_members_and_fields_can_fail():
    assert breaks("(a, *args)", lambda a, b=0, *args: 0) and breaks("(**options)", lambda: 0)
    assert breaks("(f=...)", lambda f: 0) and not breaks("(f=...)", lambda f=abs: 0)
    with pytest.raises(AttributeError):
        assert_members(pdjax, {"absent": None})
    with pytest.raises(AssertionError):
        assert_members(pdjax, {"interval": "(upper, lower)"})
    with pytest.raises(AssertionError):
        assert_tuple(pdjax.Bound, "slope intercept")


@pytest.mark.parametrize("name", NAMES)
def test_names_and_parameters(name):
    module = importlib.import_module(name)
    assert_members(module, NAMES[name])
    if name != "pdjax.datasets":
        assert set(NAMES[name]) - {"__version__"} <= set(module.__all__)


def test_classes():
    for name in ["Bound", "mcmc.Dynamics", "smc.Moved", "smc.Proposal", "bounds.Enclosure"]:
        module, _, name = f"pdjax.{name}".rpartition(".")
        fields = " ".join(re.findall(r"[(,]\s*(\w+)", NAMES[module][name]))
        assert_tuple(getattr(importlib.import_module(module), name), fields)
    blackjax = importlib.import_module("pdjax.interop.blackjax")
    for kind, fields in [
        (pdjax.Subsample, "kind batch constants"),
        (pdjax.pdmp.Process, "flow rate jump invert bound horizon"),
        (blackjax.Algorithm, "method"),
    ]:
        assert set(fields.split()) <= {field.name for field in dataclasses.fields(kind)}
    for method in METHODS:
        assert_members(getattr(blackjax, method), ALGORITHM)
    assert_members(
        cases.coin(), dict.fromkeys(["log_prior", "log_likelihood", "data", "row_count"])
    )


def test_errors_and_statuses():
    assert issubclass(pdjax.SamplingError, RuntimeError)
    assert pdjax.SamplingError("message", "draws").partial == "draws"
    assert issubclass(pdjax.SamplingWarning, UserWarning)
    refusal = importlib.import_module("pdjax.bounds").Uncertifiable("sort")
    assert isinstance(refusal, ValueError) and refusal.operation == "sort"
    assert issubclass(pdjax.Status, enum.IntEnum)
    assert [pdjax.Status[name] for name in STATUSES.split()] == list(range(11))


@pytest.mark.parametrize("kind", RESULTS)
def test_a_loaded_result(kind):
    result = loaded(kind)
    assert_members(result, RESULTS[kind])
    assert_diagnostics(result.diagnostics, kind)
    for name in DIAGNOSTICS[kind].split():
        assert name in result.diagnostics
        assert dict(result.diagnostics)[name] == getattr(result.diagnostics, name)
    summary = result.summary()
    assert_members(summary, {"names": None, "row": "(name)", "to_pandas": "()"})
    assert set(COLUMNS[kind].split()) <= set(summary) == set(summary.row(summary.names[0]))
    if kind == "scale":
        assert_tuple(result.history, "times particles weights sign_ratio effective_size")
        assert_tuple(result.expectation(lambda position: position), ESTIMATE)


def test_the_names_of_a_summary():
    assert loaded("sample").summary().names == [
        *("pair.0[0]", "pair.0[1]", "rate.0", "shares.one"),
        *("shares.many[0]", "shares.many[1]", "shares.many[2]"),
    ]


def test_a_fresh_sample():
    result = pdjax.sample(
        cases.logits, 0.0, key=KEY, chains=1, draws=5, warmup=0, bound="grid", keep_path=True
    )
    assert_members(result, RESULTS["sample"] | {"extend": EXTEND["sample"]})
    assert_diagnostics(result.diagnostics, "sample")
    assert isinstance(result.paths[0], pdjax.pdmp.Path)
    assert_members(result.paths[0], PATH | {"velocities": None})


@pytest.mark.slow
def test_a_fresh_scale():
    result = pdjax.scale(cases.logits, 0.0, key=KEY, time=20)
    assert_members(result, RESULTS["scale"] | {"extend": EXTEND["scale"]})
    assert_diagnostics(result.diagnostics, "scale")


def test_a_mode():
    assert_tuple(pdjax.find_mode(cases.logits, 0.0), "position covariance converged")


@pytest.mark.slow
def test_a_diffusion():
    result = pdjax.cis(lambda x: -x, lambda x: 1.0, 0.0, 0.5, key=KEY, particles=500)
    members = dict.fromkeys(["positions", "weights", "status"])
    assert_members(result, members | {"expectation": "(f)", "density": "(y)"})
    assert_diagnostics(result.diagnostics, "cis")
    assert_tuple(result.expectation(jnp.square), ESTIMATE)
    assert_tuple(result.density(0.1), ESTIMATE)


@pytest.mark.slow
def test_a_simulated_path():
    process = pdjax.pdmp.Process(lambda x, t: x + t, lambda x: 1.0, lambda key, x: x / 2, bound=1.0)
    path = pdjax.pdmp.simulate(process, 0.0, 200, key=KEY)
    assert isinstance(path, pdjax.pdmp.Path)
    assert_members(path, PATH | {"diagnostics": None})
    assert_tuple(path.expectation(jnp.square), ESTIMATE)


def assert_chain_kernel(kernel, position):
    assert_members(kernel, {"init": "(position)", "step": "(key, state)"})
    state, info = jax.eval_shape(kernel.step, KEY, kernel.init(position))
    assert_tuple(state, STATE)
    assert_tuple(info, INFO)


def test_the_plain_kernel():
    kernel = pdjax.mcmc.kernel(cases.logits, bound="grid")
    assert_tuple(kernel, "init step")
    assert_chain_kernel(kernel, 0.0)


def test_the_sample_kernel_and_its_options():
    options = {"method": "auto", "estimator": "auto", "bound": "grid", "whiten": "auto"}
    options |= {"chains": 1, "warmup": 0, "progress": False}
    options |= dict.fromkeys(["constraints", "chain_inits", "spacing", "refresh_rate"])
    options |= dict.fromkeys(["centre", "max_steps"])
    kernel = pdjax.sample_kernel(cases.logits, 0.0, key=KEY, **options)
    assert_chain_kernel(kernel, 0.0)
    assert_tuple(kernel.warm, STATE)


@pytest.mark.slow
def test_the_scale_kernel():
    kernel = pdjax.scale_kernel(cases.logits, 0.0)
    members = {"init": "(positions)", "step": "(key, state, duration)", "positions": "(state)"}
    assert_members(kernel, members | {"weights": "(state)", "killing_rate": "(key, positions)"})
    state, _ = kernel.step(KEY, kernel.init(np.zeros(8)), 0.5)
    assert_tuple(state, "population")
    assert_tuple(state.population, POPULATION)


@pytest.mark.slow
def test_the_particle_kernel():
    smc = pdjax.smc
    proposal = smc.gaussian_proposal(lambda y, s: (y, s))
    move = smc.importance_move(proposal, rho=lambda key, x, y, s: -(x**2) / 2, rate=10.0)
    kernel = smc.smc(move)
    assert_tuple(kernel, "init step")
    assert not breaks("(state, log_weight=None, sign=None)", kernel.init)
    population = kernel.init(smc.walkers(jnp.zeros(64)))
    assert_tuple(population, POPULATION)
    assert_tuple(population.state, "position origin gap")
    assert_tuple(
        jax.eval_shape(kernel.step, KEY, population, 0.5)[1],
        "weighted effective_size sign_ratio negative_weights resampled parents counts",
    )
    assert_tuple(
        smc.run(kernel, population, [0.5], key=KEY),
        """times estimates sign_ratio log_mean_weight effective_size negative_weights resampled
        counts population""",
    )
    assert_tuple(smc.record_path(move, 0.0, 0.5, key=KEY), "time gap position weight")


@pytest.mark.slow
def test_the_flights():
    pytest.importorskip("pandas")
    datasets = importlib.import_module("pdjax.datasets")
    assert_tuple(datasets.flights_design(), "names x delay")
    for name in ["flights-7", "flights-22", "flights-t"]:
        assert isinstance(datasets.flights(name).target, pdjax.Model)


@pytest.mark.parametrize("command", FLAGS)
def test_commands_and_flags(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([*command.split(), "--help"])
    assert stop.value.code == 0
    assert set(FLAGS[command]) <= set(re.findall(r"[\w-]+", capsys.readouterr().out))


def run_config(folder, text):
    (folder / "config.toml").write_text(text)
    return main(["run", str(folder / "config.toml"), "--output", str(folder / "output")])


def test_the_keys_and_defaults_of_an_experiment(tmp_path):
    (tmp_path / "trial.py").write_text("def trial(folder, key, word):\n    return word\n")
    text = 'experiment = "trial.py:trial"\n[arguments]\nword = "done"\n[versions]\n'
    assert run_config(tmp_path, text) == 0
    assert "done" in (tmp_path / "output" / "summary.txt").read_text()
    settings = tomllib.loads((tmp_path / "output" / "settings.toml").read_text())
    assert (settings["seed"], settings["precision"]) == (0, "float32")
    assert settings["versions"]["pdjax"] == pdjax.__version__
    assert run_config(tmp_path, "absent = 1") == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "option", "figure"),
    [("", "draws = 500", "traces.png"), ('sampler = "scale"', "time = 20", "particles.png")],
)
def test_the_keys_and_output_of_a_model(tmp_path, line, option, figure):
    (tmp_path / "skewed.py").write_text(
        "import jax\ndef make(a):\n    return lambda x: a * x - 6 * jax.nn.softplus(x), 0.0\n"
    )
    text = f'model = "skewed.py:make"\n{line}\nseed = 1\nprecision = "float64"\n'
    assert run_config(tmp_path, f"{text}[arguments]\na = 2\n[options]\n{option}\n") == 0
    files = {"summary.txt", "diagnostics.json", "result.pdjax", "posterior.png", "settings.toml"}
    assert files | {figure} <= {file.name for file in (tmp_path / "output").iterdir()}


def test_the_package():
    text = (pathlib.Path(__file__).parents[2] / "pyproject.toml").read_text()
    project = tomllib.loads(text)["project"]
    assert set(EXTRAS.split()) <= set(project["optional-dependencies"])
    assert project["name"] == "pdjax" and "pdjax" in project["scripts"]
    assert importlib.util.find_spec("pdjax.__main__")
