"""Who builds the tables, and how often the builder is compiled."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jtsou
from jtsou._engines import work
from jtsou._noise import builder
from jtsou._noise.base import Part
from tests.statistics import has_cdf

TIMES = np.array([0, 0.1, 0.2, 0.5])
MODEL = jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 1), 2)
NEEDS_TABLES = jtsou.OUTS(jtsou.rdts(1.4, 0.8, 1, 1), 2)


def builders_in(function, *arguments):
    """How many copies of each builder a program holds once XLA has inlined its calls."""

    def count(jaxpr):
        for equation in jaxpr.eqns:
            inner = list(jaxprs_in_params(equation.params))
            if equation.params.get("name") in ("_build", "_by_fft"):
                yield equation.params["name"]
            else:  # of the branches for each platform, only one is lowered
                for each in inner[:1] if equation.params.get("branches_platforms") else inner:
                    yield from count(each)

    return list(count(jax.make_jaxpr(function)(*arguments).jaxpr))


def fold(total, i, y):
    return total + y


CALLS = {
    "simulate": lambda m, key: jtsou.simulate(key, m, TIMES, shape=9),
    "stationary": lambda m, key: jtsou.simulate(key, m, TIMES, "stationary", 9, method="inversion"),
    "parts": lambda m, key: jtsou.simulate(key, m, TIMES, "stationary", 9, method="decomposition"),
    "monte_carlo": lambda m, key: jtsou.monte_carlo(key, m, TIMES, fold, paths=9, y0="stationary"),
    "y0": lambda m, key: m.transition(0.1, jax.random.normal(key)).logpdf(1.0),
    "likelihood": lambda m, key: jtsou.log_likelihood(m, jax.random.normal(key, 4), TIMES),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_known_parameters_compile_no_builder_and_traced_ones_one(key, name):
    assert builders_in(lambda key: CALLS[name](NEEDS_TABLES, key), key) == []
    expected = "_build" if name in ("y0", "likelihood") else "_by_fft"
    assert builders_in(CALLS[name], NEEDS_TABLES, key) == [expected]


def test_a_gradient_traces_the_builder_once(monkeypatch):
    traces, original = [], builder.tabulate_sides
    monkeypatch.setattr(builder, "tabulate_sides", lambda *x: traces.append(1) or original(*x))
    monkeypatch.setattr(
        builder, "_traced_once", jax.jit(partial(builder._build), static_argnums=(2, 3))
    )
    levy = MODEL._dynamics().noise
    table = jax.jit(lambda tau: builder._compiled.__wrapped__((Part(levy, tau),), 1.0, False))
    jax.eval_shape(jax.grad(lambda tau: table(tau).cells.sums.sum()), 0.1)
    assert len(traces) == 1


def test_a_traced_level_leaves_the_tables_known(key):
    def paths(b):
        return jtsou.simulate(key, jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 1, b), 2), TIMES)

    assert builders_in(paths, 0.1) == []
    assert jnp.isnan(jax.jit(paths)(np.inf)[1:]).all()


@pytest.mark.slow
def test_the_same_call_gives_the_same_bits_whatever_ran_before(key):
    def run():
        return jtsou.simulate(key, MODEL, TIMES, shape=9)

    builder._remembered.cache_clear()
    first = run()
    jtsou.simulate(key, MODEL, TIMES, shape=9, method="decomposition")
    np.testing.assert_array_equal(run(), first)
    recent = builder._remembered.cache_info()
    assert recent.misses == 2 < recent.hits and recent.maxsize < 1000


@pytest.mark.slow
def test_many_tables_take_the_compiled_builder_once_for_any_number_of_paths(key, caplog):
    times = np.linspace(0, 1, work.MOST_KEPT_TABLES + 2) ** 2
    assert builders_in(lambda key: jtsou.simulate(key, NEEDS_TABLES, times), key) == ["_build"]
    jtsou.simulate(key, NEEDS_TABLES, times, shape=7)
    with jax.log_compiles():
        paths = jtsou.simulate(key, NEEDS_TABLES, times, shape=40_000)
    assert "jit(_paths)" in caplog.text and "jit(_compiled)" not in caplog.text
    assert has_cdf(paths[:, -1], NEEDS_TABLES.transition(1).cdf)
    assert not has_cdf(paths[:, -1], NEEDS_TABLES.transition(0.5).cdf)


def test_a_key_is_checked(key):
    for wrong in (0, jax.random.split(key), np.zeros(2)):
        with pytest.raises(ValueError, match="key must be one JAX key"):
            jtsou.simulate(wrong, MODEL, TIMES)
