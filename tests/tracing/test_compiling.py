import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdjax.tracing import compiling
from pdjax.tracing.compiling import quick_jit
from pdjax.tracing.values import is_tracing
from pdjax.tracing.work import Work, work_of


def test_work_counts_products_loops_and_scatters():
    def function(x, index):
        def turn(total, _):
            return total + jax.lax.dot(x, x.T), None

        total, _ = jax.lax.scan(turn, np.zeros((5, 5), x.dtype), length=10)
        return total.at[index].add(x[:, :5], mode="promise_in_bounds", wrap_negative_indices=False)

    work = work_of(jax.make_jaxpr(function)(np.ones((5, 7), np.float32), np.arange(5)))
    body, rest = 2 * 5 * 5 * 7 + 25, 25 + 25
    assert work[1:] == (body + rest, 10 * body + rest, 5)


def test_only_work_that_repays_it_is_optimised():
    def level(size, calls):
        found = compiling._options(Work(10, 10 * size, 10 * size, 0), 2, calls)
        return found["xla_backend_optimization_level"]

    assert [level(10, 1000), level(10**5, 1), level(10**5, 1000)] == [0, 0, 2]


@pytest.mark.parametrize("wide", [False, True])
def test_a_program_that_is_compiled_ahead_is_compiled_once(programs, wide):
    @quick_jit
    def waves(x):
        return jnp.sin(x).sum()

    x = np.arange(3.0)
    with jax.enable_x64(wide):
        waves.ahead(x)
        assert waves(x) == pytest.approx(np.sin(x).sum())
    assert programs.count("waves") == 1


def test_it_runs_inside_other_programs_even_on_known_values():
    double = quick_jit(lambda power, x: 2 * x**power, static_argnums=0)
    assert jax.jit(lambda x: double(2, x) + double(1, np.float32(5)))(3.0) == 28
    assert jax.grad(lambda x: double(2, x))(3.0) == 12
    assert not is_tracing()


def test_an_error_ahead_is_left_for_the_call():
    product = quick_jit(lambda x: x @ x)
    product.ahead(np.ones((2, 3)))
    with pytest.raises(TypeError, match="contracting"):
        product(np.ones((2, 3)))
