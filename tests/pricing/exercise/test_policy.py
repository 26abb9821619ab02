"""The policy of a valuation: what it earns, what it refuses, and what it costs."""

import gc
import pickle
import weakref

import jax
import numpy as np
import pytest

import jtsou
from jtsou._plumbing import compiling
from jtsou._pricing.exercise import problem, volumes
from tests.statistics import MOST_ERRORS

MONTHS, CURVE = np.arange(7) / 12, np.array([30.0, 35, 30, 50, 25, 50, 20])
FULL = {"capacity": 12, "start": 12, "inject": 1, "withdraw": 5}
MODEL = jtsou.GaussianOU(3, 0.5)


@pytest.mark.slow
def test_a_store_that_starts_full(precision):
    result = jtsou.storage(jtsou.GaussianOU(3, 0), MONTHS, CURVE, **FULL)
    np.testing.assert_allclose([result.value, result.cash_flows(np.zeros(7)).sum()], 585, 1e-6)
    np.testing.assert_array_equal(result.exercise(np.zeros(7)), [-4, 1, -5, 1, -5, 0])
    assert result.decide(1, 0.0, 12) == -4


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0, 1e-7, 1e-4])
def test_a_swing_without_noise_in_float32(float32, sigma):
    result = jtsou.swing(jtsou.GaussianOU(3, sigma), MONTHS, CURVE, 32.0, rights=(0, 2))
    assert abs(result.value - 36) < result.error < 0.01


def random_contract(rng, model):
    curve, capacity = 30 * rng.lognormal(0, 0.3, 7), rng.integers(3, 14)
    if rng.random() < 0.25:
        terms = {
            "volume": (rng.integers(2), 3),
            "rights": (6, capacity + 3),
            "put": rng.random() < 0.5,
        }
        return jtsou.swing(model, MONTHS, curve, 30.0, **terms)
    unit = rng.choice([1, 0.1, 0.37])
    sizes = {"capacity": capacity, "inject": rng.integers(1, 6), "withdraw": rng.integers(1, 6)}
    sizes |= {"start": rng.choice([0, capacity, rng.integers(capacity)]), "end": rng.integers(3)}
    prices = {"cost": rng.uniform(0, 1), "residual": rng.choice([0, 30.0]), "rate": 0.05}
    return jtsou.storage(model, MONTHS, curve, **{k: unit * x for k, x in sizes.items()}, **prices)


@pytest.mark.slow
def test_without_noise_the_policy_earns_the_value():
    rng = np.random.default_rng(0)
    for _ in range(200):
        result = random_contract(rng, jtsou.GaussianOU(3, 0))
        earned = result.cash_flows(np.zeros(7)).sum()
        np.testing.assert_allclose(earned, [result.value, result.intrinsic], 1e-7, 1e-7)


@pytest.mark.slow
def test_with_noise_the_policy_earns_the_value(key):
    rng, model = np.random.default_rng(1), jtsou.GaussianOU(3, 0.2)
    paths = np.asarray(jtsou.simulate(key, model, MONTHS, shape=10_000))
    for _ in range(30):
        result = random_contract(rng, model)
        cash = np.asarray(result.cash_flows(np.vstack([paths, -paths]))).sum(1)
        pairs = cash.reshape(2, -1).mean(0)
        assert abs(pairs.mean() - result.value) < MOST_ERRORS * pairs.std() / 100 + result.error


@pytest.mark.slow
@pytest.mark.parametrize(("level", "additive"), [(1, False), (0.07, False), (1, True)])
def test_prices_are_not_taken_for_factors(key, level, additive):
    model, curve = jtsou.GaussianOU(3, 90 if additive else 0.5), level * CURVE
    result = jtsou.storage(model, MONTHS, curve, **FULL, additive=additive)
    paths = np.asarray(jtsou.simulate(key, model, MONTHS, shape=50))
    logs = jtsou.forward_drift(model, MONTHS, curve, additive=additive)[None] + paths
    for wrong in (logs, logs[0]) if additive else (np.exp(logs), np.exp(logs[0]), logs):
        with pytest.raises(ValueError, match=r"paths must hold the model's factors.* not prices"):
            result.cash_flows(wrong)
    assert np.isfinite(result.cash_flows(3 * paths)).all()  # a stress test is no mistake


@pytest.mark.slow
def test_prices_are_refused_after_a_right_start_in_decide_and_if_traced():
    result = jtsou.storage(MODEL, MONTHS, CURVE, **FULL)
    with pytest.raises(ValueError, match="not prices"):
        result.exercise(np.append(0, CURVE[1:]))
    with pytest.raises(ValueError, match="y must hold the model's factors"):
        result.decide(1, [20.0, 30], 12)
    assert np.isnan(jax.jit(result.cash_flows)(CURVE)).all()


@pytest.mark.slow
def test_one_path_of_rare_spikes_is_never_refused(key):
    model = jtsou.OUTS(jtsou.rdts(-1, 1, 0.01, 2), 1)
    result = jtsou.swing(model, MONTHS, 30, 30)
    paths = jtsou.simulate(key, model, MONTHS, shape=100_000)
    wildest = np.asarray(paths)[np.argmax(paths.sum(1))]
    assert wildest.max() > 30 * np.sqrt(model.transition(0.5).var())
    assert result.cash_flows(wildest).sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize("inject", [0.7, lambda held: 1 - held / 20], ids=["kinks", "even"])
def test_a_stored_valuation_keeps_its_policy(key, inject):
    result = jtsou.storage(MODEL, MONTHS, CURVE, **FULL | {"inject": inject})
    paths, stored = jtsou.simulate(key, MODEL, MONTHS, shape=50), pickle.dumps(result)
    np.testing.assert_allclose(pickle.loads(stored).cash_flows(paths), result.cash_flows(paths))
    assert b"jtsou._" not in stored and b"Chain" not in stored


@pytest.mark.slow
def test_the_sizes_that_served_give_the_value_inside_jit(monkeypatch):
    from jtsou._pricing.exercise import solve

    def store(curve, **sizes):
        terms = {"capacity": 3, "inject": lambda held: 1 - held / 5, "withdraw": 0.9, "cost": 6.0}
        return jtsou.storage(jtsou.GaussianOU(0.5, 1), MONTHS, curve, **terms, **sizes)

    monkeypatch.setattr(solve, "_POINTS", {1: 16})
    result = store(30.0)
    assert result.points > 16 and np.isnan(jax.jit(store)(30.0).value)
    served = jax.jit(lambda x: store(x, points=result.points, levels=result.levels))(30.0)
    np.testing.assert_allclose(served.value, result.value, 1e-12)


def test_too_much_work_is_refused_before_it(monkeypatch):
    monkeypatch.setattr(volumes, "_even", None)
    monkeypatch.setattr(problem, "for_horizon", None)
    with pytest.raises(ValueError, match="levels must be at most 117,187"):
        jtsou.storage(MODEL, MONTHS, CURVE, **FULL | {"inject": lambda x: x / 9}, levels=10**9)
    with pytest.raises(ValueError, match="999 distinct steps, past the limit"):
        jtsou.swing(MODEL, np.sort(np.random.default_rng(0).random(1000)), 30, 30)


@pytest.mark.slow
def test_a_book_of_contracts_shares_its_compilations(key, caplog):
    days = np.arange(64) / 365
    paths = np.asarray(jtsou.simulate(key, MODEL, days, shape=50))
    calls = np.cumsum(jtsou.european(MODEL, days, 30, 30))
    for dates in range(33, 64):
        caplog.clear()
        with jax.log_compiles():
            result = jtsou.swing(MODEL, days[: dates + 1], 30, 30, rights=(0, dates))
            cash = result.cash_flows(paths[:, : dates + 1])
        assert dates == 33 or "Compiling" not in caplog.text
        assert abs(float(result.value) - calls[dates]) < result.error and cash.shape == (50, dates)


@pytest.mark.slow
def test_old_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(compiling, "_RECENT_SHAPES", 2)
    program, held = compiling.recent_jit()(lambda x: x + 1), []
    jit = jax.jit
    monkeypatch.setattr(jax, "jit", lambda f, **k: held.append(weakref.ref(f)) or jit(f, **k))
    for size in range(1, 6):
        program(np.ones(size))
    gc.collect()
    assert [x() is not None for x in held] == [False] * 3 + [True] * 2
