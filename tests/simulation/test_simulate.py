from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jtsou
from jtsou._inputs.grid import grid_of
from jtsou._plumbing.blocks import read_block
from jtsou._plumbing.platforms import CPU_TILE, shaped_for
from jtsou._simulation.recurrence import recur, run_paths
from tests import truth
from tests.statistics import has_cdf, has_cumulants, has_mean

TIMES = np.array([0.5, 0.51, 0.51, 0.6, 0.7, 3.0])
N = 40_000
MODEL = jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 1, b=0.2), 2)


def follows(paths, model, y0):
    """Whether each value has the cumulants of one long step, and the right autocovariance."""
    paths, steps = np.asarray(paths, float), [model.transition(t - TIMES[0], y0) for t in TIMES]
    centred = paths - [float(step.mean()) for step in steps]
    return all(
        has_cumulants(paths[:, i], [steps[i].mean(), steps[i].var()]) for i in (3, 4, 5)
    ) and has_mean(centred[:, 3] * centred[:, 4], steps[3].var() * np.exp(-0.1 * model.lam))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["decomposition", "inversion"])
def test_paths_on_an_uneven_grid(key, precision, method):
    model = jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 1, b=0.2), 2)
    paths = jtsou.simulate(key, model, TIMES, 1.5, N, method=method)
    assert paths.shape == (N, 6) and paths.dtype == precision
    assert (paths[:, 0] == 1.5).all() and (paths[:, 1] == paths[:, 2]).all()
    assert follows(paths, model, 1.5) and not follows(paths, jtsou.TSOU(model.law, 2.5), 1.5)


@pytest.mark.slow
def test_a_grid_whose_steps_all_differ(key):
    model, times = jtsou.OUTS(jtsou.rdts(1.4, 0.7, 1, 1), 2), np.linspace(0, 1, 41) ** 2
    paths = jtsou.simulate(key, model, times, shape=N)
    assert has_cdf(paths[:, -1], model.transition(1).cdf)


def test_stationary_start(key):
    model = jtsou.TSOU(jtsou.rdts(0, 1, 3, 2), 2)
    paths = jtsou.simulate(key, model, TIMES, "stationary", N, method="inversion")
    assert all(has_cdf(paths[:, i], stats.gamma(3, scale=0.5).cdf) for i in (0, 3, 5))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["decomposition", "inversion"])
def test_one_long_path(key, method):
    path = np.asarray(jtsou.simulate(key, MODEL, np.arange(100_001) / 20, method=method))
    shocks = path[1:] - np.exp(-0.1) * path[:-1]
    assert has_cdf(shocks, MODEL.transition(0.05).cdf)
    assert has_mean(stats.rankdata(shocks)[1:] * stats.rankdata(shocks)[:-1] / 1e10, 0.25)


@pytest.mark.parametrize("lengths", [2001, 1])
def test_long_recurrence_matches_a_loop(lengths):
    rng = np.random.default_rng(0)
    tau, shocks, y = rng.exponential(0.3, lengths), rng.normal(size=(2001, 2)), np.array([1.0, -2])
    with shaped_for(cpu=False):
        ours = jax.jit(recur)(y, tau, shocks)
    steps = zip(np.resize(tau, 2001), shocks, strict=True)
    expected = [y := np.exp(-step) * y + shock for step, shock in steps]
    np.testing.assert_allclose(ours, expected, atol=1e-12)


def test_blocks_of_paths_have_the_derivatives_of_one_plain_scan():
    """Two blocks of 33 paths, which overlap in one."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=65), rng.exponential(0.3, 2100), rng.normal(size=(2100, 65))

    def ours(start, tau, shocks):
        def values_of(first, begin):
            return recur(begin, tau, read_block(shocks, first, len(begin), 1))

        paths = run_paths(4 * CPU_TILE, start, len(tau), values_of)
        return jnp.sin(paths[:, 1:]).sum()

    def plain(start, tau, shocks):
        values = jax.lax.scan(lambda y, x: (jnp.exp(-x[0]) * y + x[1],) * 2, start, (tau, shocks))
        return jnp.sin(values[1]).sum()

    def derivatives(f):
        return jax.jit(lambda *x: jax.jvp(jax.grad(f, (0, 1, 2)), x, x))(*inputs)

    close = partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9)
    jax.tree.map(close, derivatives(ours), derivatives(plain))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "decomposition"])
@pytest.mark.usefixtures("unoptimised")
def test_traced_parameters_compile_once_and_fail_lane_by_lane(key, method):
    traces = []

    @jax.jit
    @jax.vmap
    def run(alpha, p, c, times):
        traces.append(None)
        model = jtsou.OUTS(jtsou.rdts(alpha, p, c, 1), 2)
        return jtsou.simulate(key, model, times, 1.0, 10_000, method=method)

    grids = jnp.array([TIMES, TIMES, TIMES[::-1]])
    for alpha, p in [([0.5, -1, 0.5], [1.5, 0.7, 1]), ([1.5, 0, 0.5], [1.2, 1, 1])]:
        paths = run(jnp.array(alpha, float), jnp.array(p, float), jnp.ones(3), grids)
        for lane in (0, 1):
            assert follows(paths[lane], jtsou.OUTS(jtsou.rdts(alpha[lane], p[lane], 1, 1), 2), 1.0)
        assert jnp.isnan(paths[2]).all()
    paths = run(
        jnp.array([np.nan, 0.5, 0.5]),
        jnp.ones(3),
        jnp.array([1, np.inf, 1]),
        grids[:1].repeat(3, 0),
    )
    assert jnp.isnan(paths[:2]).all() and jnp.isfinite(paths[2]).all()
    assert len(traces) == 1


@pytest.mark.slow
def test_every_kind_of_key():
    keys = [jax.random.PRNGKey(1), jax.random.key(1), jax.random.key(1, impl="rbg")]
    paths = [jtsou.simulate(key, MODEL, TIMES, 1.5, N, method="decomposition") for key in keys]
    np.testing.assert_array_equal(paths[0], paths[1])
    assert follows(paths[2], MODEL, 1.5)


def test_lists_and_integers(key):
    def run(lam, times, y0):
        return jtsou.simulate(key, jtsou.TSOU(MODEL.law, lam), times, y0, N, method="inversion")

    np.testing.assert_array_equal(run(2, list(range(6)), 1), run(2.0, jnp.arange(6.0), 1.0))


@pytest.mark.parametrize("method", ["auto", "inversion"])
def test_empty_shapes_and_broadcasting(key, method):
    def shape(times, y0=0.0, shape=()):
        return jtsou.simulate(key, MODEL, times, y0, shape, method=method).shape

    assert shape([0, 1], shape=(0, 3)) == (0, 3, 2)
    assert shape([], shape=2) == (2, 0)
    assert shape([1.0], y0=[1, 2, 3], shape=(2, 1)) == (2, 3, 1)


def test_own_uniforms():
    sampler = jtsou.tabulate(MODEL, TIMES)
    u = stats.qmc.Sobol(5, scramble=False).random(2**14)
    paths = sampler.from_uniforms(u, 1.5)
    assert jnp.isfinite(paths).all() and sampler.error < 1e-10
    np.testing.assert_allclose(paths[1:, 1], MODEL.transition(0.01, 1.5).ppf(u[1:, 0]), rtol=1e-7)
    assert follows(paths, MODEL, 1.5)
    with pytest.raises(ValueError, match=r"uniforms must have last axes \(5,\)"):
        sampler.from_uniforms(u[:, :4])


@pytest.mark.parametrize(
    ("times", "distinct"),
    [
        (np.linspace(0, 1, 366), 1),
        (np.linspace(2020, 2021, 366), 1),
        (np.linspace(0, 1, 366, dtype=np.float32), 1),
        (np.busday_offset("2024-01-01", range(300)).astype(int) / 365.25, 2),
        (np.geomspace(1e-8, 1, 50, dtype=np.float32), 49),
        (np.array([0, 1, 1, 2, 2 + 1e-12]), 3),
    ],
)
def test_rounding_does_not_multiply_tables(precision, times, distinct):
    steps = np.asarray(grid_of(times).steps)
    assert len(np.unique(steps)) == distinct
    np.testing.assert_allclose(steps, np.diff(times.astype(float)), rtol=1e-4)


def test_auto_at_the_extremes(key):
    for alpha, c, tau in [(0.5, 1e4, 1), (0.999, 1e4, 1), (1e-6, 1e4, 1e3), (0.3, 1, 1e3)]:
        case = ("outs", alpha, 1.5, [1.0], [c], tau)
        assert has_cumulants(truth.build(*case).sample(key, 100_000), truth.cumulants(*case))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 2, 1]}, r"times must be sorted .* times\[1\] = 2"),
        ({"times": [0, np.nan]}, r"times must be finite, got times\[1\] = nan"),
        ({"times": [[0, 1]]}, "times must be one-dimensional"),
        ({"y0": np.inf}, "y0 must be finite"),
        ({"y0": "mean"}, "y0 must be numbers or 'stationary'"),
        ({"y0": [1, 2], "shape": 3}, "y0 must broadcast"),
        ({"method": "euler"}, "method must be one of"),
        ({"model": MODEL.law}, "model must be a TSOU, an OUTS"),
        (
            {
                "times": np.arange(30_000) ** 2,
                "model": jtsou.TSOU(MODEL.law, 1e-6),
                "method": "inversion",
            },
            "past the limit",
        ),
    ],
)
def test_bad_input(key, arguments, message):
    with pytest.raises(ValueError, match=message):
        jtsou.simulate(key, **{"model": MODEL, "times": [0, 1], **arguments})
