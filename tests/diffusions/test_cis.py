import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdjax
from benchmarks import cis_coverage
from examples import fit_diffusion
from pdjax.core.status import Status
from pdjax.diffusions import cis as cis_module
from pdjax.diffusions import euler
from pdjax.smc import importance

KEY = jax.random.key(0)
slow = pytest.mark.slow


def family(slope=1.0, level=0.0, noise=1.0, growth=0.0, jump=0.0, kink=0.0, edge=-np.inf):
    """Many models as one program, so that they are compiled once."""
    p = jnp.array([slope, level, noise, growth, jump, kink, edge], float)

    def drift(x):
        return p[0] * (p[1] - x) + p[4] * jnp.sign(x - 0.4) + 0 * jnp.log(jnp.minimum(x - p[6], 1))

    return drift, lambda x: (p[2] + p[3] * x + p[5] * jnp.abs(x - 0.4))[None]


@pytest.fixture
def unproved(monkeypatch):
    """The family holds `sign` and `abs`, which the bounds rightly doubt even when times 0."""
    monkeypatch.setattr(cis_module.soundness, "prove_smooth", lambda *_: ("unproved", False))


def close(estimate, truth, precision):
    error, limit = (
        np.abs(np.asarray(estimate.value) - truth),
        4 * np.asarray(estimate.standard_error),
    )
    return np.all(error < limit) and np.all(limit < 4 * precision * np.abs(truth))


@pytest.mark.parametrize("name", cis_coverage.PROBLEMS)
@slow
def test_intervals_cover_and_eulers_do_not(name):
    exact = cis_coverage.score(cis_coverage.PROBLEMS[name], cis_coverage.by_cis, 100, 1000)
    assert exact.coverage.min() >= 0.88 and exact.gradient_coverage.min() >= 0.88
    assert np.abs(exact.z).max() < 4 and np.abs(exact.gradient_z).max() < 4
    coarse = cis_coverage.score(cis_coverage.PROBLEMS[name], cis_coverage.by_euler, 100, 1000)
    assert coarse.coverage.max() < 0.88 and np.abs(coarse.gradient_z).max(axis=1).min() > 4


@slow
def test_correlated_noise_that_depends_on_the_state():
    slope, mixing = [[-0.8, 0], [0, 0.5]], [[0.3, 0], [0.2, 0.25]]
    problem = cis_coverage.Problem(True, slope, mixing, [1, 2], 1, [0.4, 3.5])
    slope, mixing, start, time = parameters = problem.parameters()
    run = pdjax.cis(*cis_coverage.coefficients(True, slope, mixing), start, time, key=KEY)
    moment, density = cis_coverage.closed_form(problem, parameters)
    assert close(run.expectation(cis_coverage.statistic), moment, 0.02)
    assert close(run.density(problem.end), density, 0.02)


@pytest.mark.usefixtures("unproved")
class TestOneDimension:
    @pytest.mark.parametrize(
        ("slope", "level", "noise", "time"),
        [
            (1, 0, 1, 1),
            pytest.param(5, 0, 1, 1, marks=slow),
            (1, 100, 0.01, 1),
            (1, 0, 1e-11, 1),
            (1e-6, 0, 1e5, 1e6),
        ],
    )
    def test_ornstein_uhlenbeck_at_any_scale(self, slope, level, noise, time):
        unit, decay = noise / np.sqrt(2 * slope), np.exp(-slope * time)
        run = pdjax.cis(*family(slope, level, noise), [level + 2 * unit], time, key=KEY)
        law = stats.norm(2 * decay, np.sqrt(1 - decay**2))
        moments = run.expectation(lambda x: ((x[0] - level) / unit + 1) ** jnp.array([1, 2]))
        assert close(moments, [law.mean() + 1, law.var() + (law.mean() + 1) ** 2], 0.02)
        assert close(run.density([level + unit]), law.pdf(1) / unit, 0.02)

    def test_state_dependent_noise(self):
        run = pdjax.cis(*family(0.8, noise=0, growth=0.5), [1], 1, key=KEY)
        law = stats.lognorm(0.5, scale=np.exp(-0.8 - 0.125))
        assert close(run.expectation(lambda x: x[0] > 0.8), law.sf(0.8), 0.05)
        assert close(run.density([[0.2], [1.5]]), law.pdf([0.2, 1.5]), 0.03)
        assert run.positions.shape == (10_000, 1) and run.weights.dtype == jnp.float32
        found = run.diagnostics
        assert found.proposals == found.events + 10_000 and 0.3 < found.useful_lanes < 1
        assert found.sign_ratio == pytest.approx(float(run.weights.sum() / abs(run.weights).sum()))

    def test_loose_types_and_new_constants_reuse_the_program(self):
        first = pdjax.cis(*family(level=-5), jnp.zeros(1), 2.0, key=KEY)
        compiled = cis_module._cloud._cache_size()
        loose = pdjax.cis(*family(level=-5), [0], 2, key=jax.random.PRNGKey(0), particles=1e4)
        np.testing.assert_array_equal(first.weights, loose.weights)
        other = pdjax.cis(*family(level=5), np.zeros(1, int), np.int64(2), key=KEY)
        assert cis_module._cloud._cache_size() == compiled
        assert close(other.expectation(lambda x: x), 5 * (1 - np.exp(-2)), 0.01)

    @pytest.mark.parametrize(
        ("model", "words"),
        [
            ({"jump": -0.5}, r"near x\[0\] = 0\.(4|39).*drift jumps"),
            ({"jump": 0.005}, "drift jumps"),
            ({"kink": 0.1}, r"near x\[0\] = 0\.(4|39).*kink"),
            ({"noise": 0}, "singular"),
            ({"edge": -1}, r"near x\[0\] = -.*NaN"),
            ({"slope": np.nan}, r"near x\[0\] = 0:.*NaN"),
        ],
    )
    def test_bad_models_are_refused(self, model, words):
        with pytest.raises(pdjax.SamplingError, match=words):
            pdjax.cis(*family(**model), [0], 1, key=KEY)

    def test_heavy_tails_are_warned_of(self):
        run = pdjax.cis(*family(), [0], 1, key=KEY)
        with pytest.warns(pdjax.SamplingWarning, match="One particle"):
            run.expectation(lambda x: jnp.exp(x**2))
        with pytest.raises(pdjax.SamplingError, match="`f` is NaN"):
            run.expectation(jnp.log)
        with pytest.raises(ValueError, match="shaped like `start`"):
            run.density({"x": 1.0})

    def test_a_density_far_in_the_tail(self):
        law = stats.norm(np.exp(-1), np.sqrt((1 - np.exp(-2)) / 2))
        run = pdjax.cis(*family(), [1], 1, key=KEY)
        for end in (3, 4.5, 8):  # 4, 6 and 12 sd out
            assert close(run.density([end]), law.pdf(end), 0.05)

    @slow
    def test_too_few_events_are_warned_of(self):
        with pytest.warns(pdjax.SamplingWarning, match="heavy-tailed"):
            pdjax.cis(*family(slope=5), [2], 1, key=KEY, events=8)

    @slow
    def test_a_stiff_model_meets_the_budget(self):
        with pytest.raises(pdjax.SamplingError, match="max_events"):
            pdjax.cis(*family(slope=1e6), [0], 1, key=KEY, particles=100)


@slow
def test_gradients_under_jit_and_vmap_are_right_or_nan():
    def moment(p, key):
        def drift(x):
            return -p[0] * x + p[3] * jnp.abs(x - 0.8) + p[4] * jnp.sign(x - 0.8)

        run = pdjax.cis(drift, lambda x: p[1] * x, 1.0, p[2], key=key, particles=800)
        return run.expectation(lambda x: x**2 + p[5] * (x > 0.5)).value, run.status

    good = np.array([0.8, 0.4, 1, 0, 0, 0])
    bad = good + np.array([[0, -0.4, 0, 0, 0, 0], [0, 0, -2, 0, 0, 0], *np.eye(6)[[4, 3, 5]] / 5])
    batch = jnp.concatenate([bad, np.tile(good, (120, 1))])
    differentiated = jax.jit(jax.vmap(jax.value_and_grad(moment, has_aux=True)))
    (values, status), gradients = jax.device_get(differentiated(batch, jax.random.split(KEY, 125)))

    assert list(status[:5]) == [Status.SINGULAR, Status.SINGULAR, Status.NOT_SMOOTH, 0, 0]
    assert np.isnan(values[:3]).all() and np.isfinite(values[3:]).all()
    # A kinked drift, or a jump in f, spoils the gradient alone.
    assert np.isnan(gradients[:5, :3]).all()
    truth = np.exp(-1.6 + 0.16) * np.array([1, -2, 0.8, -1.44])
    found = np.column_stack([values[5:], gradients[5:, :3]])
    assert np.all(np.abs(found.mean(axis=0) - truth) < 4 * stats.sem(found))
    assert np.all(stats.sem(found) < 0.05 * np.abs(truth))


@pytest.mark.parametrize("size", [2, pytest.param(5, marks=slow)])
def test_rho_agrees_with_autodiff_of_the_forward_operator(size, float64):
    random = np.random.default_rng(size)
    mixing, weights = random.normal(size=(size, size)), random.normal(size=(size, size + 1, size))
    model = euler.Diffusion(
        lambda x: jnp.sin(mixing @ x),
        lambda x: jnp.eye(size, size + 1) + jnp.tanh(weights @ x) / 5,
        0.7,
    )

    def forward(p, x):
        spread = jax.hessian(lambda x: model.covariance(x) * p(x))(x)
        flow = jax.jacfwd(lambda x: model.velocity(x) * p(x))(x)
        return 0.5 * jnp.einsum("ijij", spread) - jnp.trace(flow)

    @jax.jit
    def both(y, noise, gap):
        at, _ = euler.local(model, y)

        def log_density(x, y, s):
            noise = at.whiten @ (x - y - s * at.velocity) / jnp.sqrt(s)
            return euler.log_skew(at, noise, s) - (noise @ noise + size * jnp.log(s)) / 2

        x = y + gap * at.velocity + jnp.sqrt(gap) * at.root @ noise
        general = importance.autodiff_rho(forward, importance.Proposal(None, log_density))
        return euler.rho(model, at, x, noise, gap), general(KEY, x, y, gap)

    np.testing.assert_allclose(*both(*random.normal(size=(2, size)), 0.3), rtol=1e-9)


@slow
def test_a_pytree_start_keeps_its_structure_and_is_proved_smooth(precision):
    def drift(x):
        return {"a": -x["a"], "b": -x["b"]}

    start = {"a": 1, "b": [0.0, 1, 2, -1]}
    run = pdjax.cis(drift, lambda x: jnp.eye(5, 6), start, 0.5, key=KEY, particles=2000)
    assert run.diagnostics.certified and run.positions["b"].dtype == precision
    assert run.diagnostics["certified"]
    mean = run.expectation(lambda x: x)
    assert abs(mean.value["a"] - np.exp(-0.5)) < 4 * mean.standard_error["a"] < 0.1
    law = stats.norm(np.array([1, 0, 1, 2, -1]) * np.exp(-0.5), np.sqrt((1 - np.exp(-1)) / 2))
    assert close(run.density(start), law.pdf([1, 0, 1, 2, -1]).prod(), 0.05)


@slow
def test_what_is_said_of_smoothness():
    def diagnose(drift):
        return pdjax.cis(drift, lambda x: 1, 0, 1, key=KEY, particles=500).diagnostics

    assert diagnose(lambda x: -jnp.abs(x)).certified
    with pytest.warns(pdjax.SamplingWarning, match="switches"):
        assert not diagnose(lambda x: jnp.where(x > 0.2, 0.2 - x, jnp.sin(0.2 - x))).certified
    assert "no rule" in diagnose(lambda x: jnp.fft.fft(jnp.stack([x, -2 * x]))[0].real).smoothness


@slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators_in_float32(platform):
    def estimates(key):
        run = pdjax.cis(lambda x: -x, jnp.diag, jnp.ones(2), 1, key=key, particles=64)
        return run.expectation(jnp.sum), run.density(jnp.ones(2))

    code = jax.export.export(jax.jit(estimates), platforms=[platform])(KEY).mlir_module()
    assert "stablehlo.while" in code and "f64" not in code and "callback" not in code


@slow
def test_the_example_reaches_the_maximum_likelihood():
    data = fit_diffusion.simulate()
    # A fifth of the standard errors of the fit itself, which are 0.075 and 0.034.
    missed = np.subtract(fit_diffusion.fit(*data), fit_diffusion.maximum_likelihood(*data))
    assert np.all(np.abs(missed) < [0.015, 0.007])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"particle": 5}, TypeError, "Did you mean 'particles'"),
        ({"particles": 10**12}, ValueError, "over the limit"),
        ({"time": 0}, ValueError, "`time` must be finite and above zero"),
        ({"start": [0, np.nan]}, ValueError, "`start` must be finite"),
        ({"start": ["a", "b"]}, TypeError, "real numbers"),
        ({"key": 0}, TypeError, "`key`"),
        ({"drift": jnp.sum}, ValueError, r"shape \(2,\); got \[\(\)\]"),
        ({"diffusion": 1.0}, TypeError, "must be a function"),
        ({"diffusion": jnp.cos}, ValueError, r"shape \(2, m\)"),
        ({"diffusion": lambda x: jnp.ones((2, 1))}, ValueError, "singular"),
    ],
)
def test_bad_arguments_are_refused(change, error, words):
    usual = {"drift": jnp.sin, "diffusion": lambda x: jnp.eye(2), "start": [0, 0], "time": 1}
    with pytest.raises(error, match=words):
        pdjax.cis(**{**usual, "key": KEY, **change})


def test_a_rank_deficient_covariance_is_singular(precision):
    noise = jnp.array([[0.3, 0.7], [0.3, 0.7]]) * jnp.array([[1], [1.7e4]])
    status = jax.jit(
        lambda noise: euler.local(euler.Diffusion(jnp.sin, lambda x: noise, 1), noise[0])[1]
    )
    assert status(noise) == Status.SINGULAR
    assert status(noise.at[0, 0].set(0.4)) == Status.OK
