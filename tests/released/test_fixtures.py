"""Every file that version 0.1.0 wrote opens whole, and can be extended."""

import jax
import numpy as np
import pytest

import pdjax
from tests.released import cases, test_interface

QUICK = ["sample-constants", "scale-signed-checkpoint-float64"]
EXTENDED = [
    pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
    for name, case in cases.CASES.items()
    if case.stopped != "error"
]
MORE = {"sample": 4000, "scale": 150.0}


def leaves(packed):
    if isinstance(packed, dict):
        return [leaf for child in packed["children"] for leaf in leaves(child)]
    return [packed]


def columns(tree):
    """Leaves with two leading axes, as one array with a last axis for the scalars."""
    flat = [np.reshape(leaf, (*leaf.shape[:2], -1)) for leaf in jax.tree.leaves(tree)]
    return np.concatenate(flat, axis=-1, dtype=np.float64)


def assert_starts_with(result, saved, *, exact):
    """With its target, a result maps unconstrained values anew, which may round otherwise."""
    if saved["kind"] == "sample":
        old, count = leaves(saved["draws"]), saved["unconstrained"].shape[1]
        new = [np.asarray(leaf)[:, :count] for leaf in jax.tree.leaves(result.draws)]
    else:
        history, count = result.history, len(saved["history"]["weight"])
        old = leaves(saved["particles"])
        new = [np.asarray(leaf)[:count] for leaf in jax.tree.leaves(history.particles)]
        for name in ("weights", "sign_ratio", "effective_size"):
            found = np.asarray(getattr(history, name))[:count]
            np.testing.assert_array_equal(found, saved["history"][name.removesuffix("s")])
        times = saved["settings"]["spacing"] * np.arange(1, count + 1)
        np.testing.assert_allclose(history.times[:count], times)
    for found, expected in zip(new, old, strict=True):
        slack = 0 if exact else 20 * np.finfo(expected.dtype).eps
        atol = slack * np.abs(expected).max()
        np.testing.assert_allclose(found, expected, rtol=0, atol=atol, strict=True)


def assert_whole(result, saved):
    assert_starts_with(result, saved, exact=True)
    expected = saved["diagnostics"] | {"notes": tuple(saved["diagnostics"]["notes"])}
    assert {name: result.diagnostics[name] for name in expected} == expected
    if saved["kind"] == "sample":
        values = columns(leaves(saved["draws"]))
        assert columns(result.draws).shape == values.shape
        weights = np.ones(values.shape[:2])
    else:
        values, weights = columns(leaves(saved["particles"])), saved["history"]["weight"]
        assert len(result.history.times) == len(weights)
        np.testing.assert_allclose(result.weights, weights[-1] / weights[-1].sum(), 1e-5)
        last = jax.tree.map(lambda leaf: np.asarray(leaf)[None], result.particles)
        np.testing.assert_array_equal(columns(last), values[-1:])
        first = int(expected["burn_in"] / expected["spacing"])
        values, weights = values[first:], weights[first:]
    mean = np.einsum("ab,abd->d", weights, values) / weights.sum()
    summary = result.summary()
    np.testing.assert_allclose(summary["mean"], mean, 1e-4)
    assert np.all(summary["mcse"] > 0)
    if saved["kind"] == "scale":
        value, error = result.expectation(flatten)
        np.testing.assert_allclose(value, mean, 1e-4)
        np.testing.assert_allclose(error, summary["mcse"], 1e-3)


def flatten(position):
    return jax.numpy.concatenate([leaf.ravel() for leaf in jax.tree.leaves(position)])


def attached(name, path=None):
    case = cases.CASES[name]
    options = case.options()
    again = {option: options[option] for option in case.again}
    return pdjax.load(path or cases.path(name), case.target(), **again)


def assert_right(result, truth):
    """Each mean and variance is within four standard errors, and those are small."""
    mean, variance = np.transpose(truth)
    summary = result.summary()
    if hasattr(result, "draws"):
        squares = (columns(result.draws) - mean) ** 2
        batches = np.concatenate([part.mean(1) for part in np.array_split(squares, 25, axis=1)])
        spread, error = batches.mean(0), batches.std(0, ddof=1) / np.sqrt(len(batches))
    else:
        spread, error = result.expectation(lambda position: (flatten(position) - mean) ** 2)
    np.testing.assert_array_less(np.abs(summary["mean"] - mean), 4 * summary["mcse"])
    np.testing.assert_array_less(4 * summary["mcse"], 0.15 * np.sqrt(variance))
    np.testing.assert_array_less(np.abs(spread - variance), 4 * error)
    np.testing.assert_array_less(4 * error, 0.25 * variance)


@pytest.mark.parametrize("name", cases.CASES)
def test_it_opens_whole_without_its_target(name, tmp_path):
    saved, result = cases.contents(name), pdjax.load(cases.path(name))
    assert_whole(result, saved)
    result.save(tmp_path / "copy")
    assert_whole(pdjax.load(tmp_path / "copy"), saved)
    with pytest.raises(ValueError, match="target"):
        result.extend(1)


def test_a_position_keeps_its_structure():
    draws = pdjax.load(cases.path("sample-pytree-path")).draws
    init = cases.CASES["sample-pytree-path"].options()["init"]
    assert jax.tree.structure(draws) == jax.tree.structure(init)


@pytest.mark.parametrize("name", EXTENDED)
def test_it_extends_with_its_target(name, tmp_path):
    saved, case = cases.contents(name), cases.CASES[name]
    kind, before = saved["kind"], saved["diagnostics"]
    with jax.enable_x64(case.float64):
        result = attached(name)
        members = test_interface.RESULTS[kind] | {"extend": test_interface.EXTEND[kind]}
        test_interface.assert_members(result, members)
        longer = result.extend(MORE[kind])
        assert_starts_with(longer, saved, exact=False)
        assert_right(longer, case.truth)
        longer.save(tmp_path / "longer")
        assert_starts_with(pdjax.load(tmp_path / "longer"), saved, exact=False)
    after = longer.diagnostics
    assert after.stopped == "finished" and after.events > before["events"]
    assert after.spacing == pytest.approx(before["spacing"])
    if kind == "sample":
        assert columns(longer.draws).shape[1] == saved["unconstrained"].shape[1] + MORE[kind]
        assert (after.method, after.bound) == (before["method"], before["bound"])
        if isinstance(estimator := saved["chains"]["settings"]["estimator"], dict):
            assert after.estimator == estimator["kind"]
    else:
        assert longer.time == pytest.approx(result.time + MORE[kind])
        assert (after.operator, after.weights) == (before["operator"], before["weights"])


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
def test_a_copy_made_without_the_target_extends_too(name, tmp_path):
    saved = cases.contents(name)
    pdjax.load(cases.path(name)).save(tmp_path / "copy")
    with jax.enable_x64(cases.CASES[name].float64):
        longer = attached(name, tmp_path / "copy").extend(MORE[saved["kind"]])
        assert_starts_with(longer, saved, exact=False)
        assert_right(longer, cases.CASES[name].truth)


@pytest.mark.slow
def test_a_kept_path_goes_on_through_the_draws():
    result = attached("sample-pytree-path")
    longer, spacing = result.extend(1000), result.diagnostics.spacing
    for chain, (old, new) in enumerate(zip(result.paths, longer.paths, strict=True)):
        assert old.duration == pytest.approx(20 * spacing, rel=1e-4)
        assert new.duration == pytest.approx(1020 * spacing, rel=1e-4)
        np.testing.assert_allclose(new.times[: len(old.times) - 1], old.times[:-1])
        found = new.at(new.times[0] + spacing * np.arange(1, 41))["rate"][0]
        np.testing.assert_allclose(found, longer.draws["rate"][0][chain, :40], 1e-2)


@pytest.mark.slow
def test_a_failed_run_stays_failed():
    with pytest.raises(pdjax.SamplingError, match="bound"):
        attached("sample-failed").extend(500)
