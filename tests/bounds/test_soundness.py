"""A seeded sample of the soundness study, and proof that it can fail."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.soundness import programs
from benchmarks.soundness.operations import OPERATIONS
from pdjax.bounds import enclose, registry, tables, values

# These hold loops or solvers, which are compiled afresh in each program.
COMPILED = {"garch", "autoregression", "fori", "cond", "solve", "convolve", "cumlogsumexp"}


def check(program, seed=0):
    return programs.check(programs.as_function(program), np.random.default_rng(seed))


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_encloses_autodiff(name):
    counts = check([(name, 0)])
    assert counts["failed"] == 0, counts
    assert counts["with finite first"] > counts["enclosures"] / 10


@pytest.mark.parametrize("seed", range(16))
def test_random_programs_enclose_autodiff(seed):
    names = [name for name in OPERATIONS if name not in COMPILED]
    program = programs.draw_program(np.random.default_rng(seed), names)
    counts = check(program, seed)
    assert counts["failed"] == 0, (program, counts)


def test_an_operation_with_no_rule_is_refused_wherever_it_stands():
    rng = np.random.default_rng(0)
    assert all(programs.is_refused(rng) for _ in range(12))


@pytest.mark.parametrize("entry, claim", [(1, "value"), (2, "first"), (3, "second"), (4, "third")])
def test_a_table_that_is_a_tenth_too_small_is_caught(monkeypatch, entry, claim):
    def table(lower, upper):
        return [x * (0.9 if i == entry else 1) for i, x in enumerate(tables.tanh(lower, upper))]

    monkeypatch.setitem(registry.ELEMENTWISE, "tanh", lambda node, u: values.compose(table, u))
    assert check([("tanh", 0)])[f"failed: {claim}"] > 0


@pytest.mark.parametrize("field, name, claim", [("kink", "abs", "kink"), ("gap", "floor", "jump")])
def test_a_rule_that_forgets_its_kink_or_jump_is_caught(monkeypatch, field, name, claim):
    right = registry.ELEMENTWISE[name]
    monkeypatch.setitem(registry.ELEMENTWISE, name, lambda *x: replace(right(*x), **{field: None}))
    assert check([(name, 0)])[f"failed: {claim}"] > 0


@pytest.mark.parametrize("function", [jnp.arccosh, jnp.arcsinh])
def test_a_slope_that_autodiff_loses_to_overflow_is_not_certified(function):
    def program(z):
        return function(jnp.exp(z[0]))

    assert enclose(program, jnp.array([60.0]), 0.1).first == np.inf
    assert enclose(program, jnp.array([10.0]), 0.1).first == pytest.approx(1, rel=0.3)


def test_a_logarithm_that_rounds_to_zero_may_be_zero():
    def program(z):
        return jnp.sign(jnp.log(jax.nn.sigmoid(z[0])))

    found = enclose(program, jnp.array([30.0]), 0.1)
    assert found.lower <= program(jnp.array([30.0])) <= found.upper
