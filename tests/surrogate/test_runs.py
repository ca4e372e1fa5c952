"""What a run on a surrogate refuses, and that it can be saved and continued."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import pdjax
from pdjax.mcmc import chains, group
from pdjax.surrogate import expansion
from tests.devices.test_lowering import faults
from tests.runs.cases import KEY, assert_same_run
from tests.surrogate import multilevel_models
from tests.surrogate.test_exact_draws import rare_counts

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::pdjax.SamplingWarning")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centre": np.zeros(3)}, "finds its own centre"),
        ({"whiten": "dense"}, "in coordinates of its own"),
        ({"bound": "grid"}, "needs a Metropolis step"),
    ],
)
def test_options_that_exclude_a_surrogate(options, message):
    with pytest.raises(ValueError, match=message):
        pdjax.sample(rare_counts(True), np.zeros(3), key=KEY, estimator="surrogate", **options)


def test_rows_that_read_too_many_forms():
    model = pdjax.Model(
        lambda t: -t @ t, lambda t, x: -jnp.cosh(t - x).sum(), np.ones((5, 20), np.float32)
    )
    with pytest.raises(ValueError, match="has no surrogate: its rows do not read"):
        pdjax.sample(model, np.zeros(20), key=KEY, estimator="surrogate")


@slow
@pytest.mark.parametrize("name", ["nested", "quantile"])
def test_a_saved_run_goes_on_as_if_it_had_not_stopped(name, tmp_path):
    target = pdjax.from_numpyro(
        getattr(multilevel_models, name), **multilevel_models.table(4000, 20)
    )
    first = pdjax.sample(target, key=KEY, chains=2, draws=60, estimator="surrogate")
    first.save(tmp_path / "run.npz")
    assert_same_run(pdjax.load(tmp_path / "run.npz", target).extend(40), first.extend(40))


@slow
def test_a_surrogate_whose_moves_are_rejected_gives_way_to_true_gradients(monkeypatch, tmp_path):
    """The planted one pulls the wrong way, and says that it fits."""
    right = expansion.surrogate

    def wrong(*args):
        guide = right(*args)[0]
        return guide.replace(linear=guide.linear + 300), 0.0

    target = pdjax.from_numpyro(multilevel_models.nested, **multilevel_models.table(4000, 20))
    good = pdjax.sample(target, key=KEY, draws=300)
    assert good._run.plan.sampler.gradient.guide is not None
    monkeypatch.setattr(expansion, "surrogate", wrong)
    found = pdjax.sample(target, key=KEY, draws=300)
    assert found._run.plan.sampler.gradient.guide is None and found.diagnostics.acceptance > 0.6
    one, other = good.summary(), found.summary()
    assert np.all(abs(one["mean"] - other["mean"]) < 4.5 * np.hypot(one["mcse"], other["mcse"]))
    found.save(tmp_path / "run.npz")
    assert_same_run(pdjax.load(tmp_path / "run.npz", target).extend(20), found.extend(20))


@slow
def test_the_loop_lowers_for_accelerators():
    run = pdjax.sample(rare_counts(False), np.zeros(3), key=KEY, draws=20, estimator="surrogate")
    plan = run._run.plan
    held = group.Group(
        plan, chains.started(plan, np.random.default_rng(0), np.zeros((64, 3))), 64, False
    )
    call = functools.partial(group._call, False, 64)
    assert not faults(call, held._sampler(False), held.ran, None, np.int32([9, 99]))
