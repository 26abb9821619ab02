"""Contracts as they are written, against references; and the errors and Greeks of their values."""

import jax
import numpy as np
import pandas as pd
import pytest

import jtsou
from tests.pricing.exercise.references import best_plan, by_induction
from tests.statistics import has_mean

DAYS = np.arange(366) / 365
WEEKS = 7 * DAYS[:17]


def is_within_its_error(result, truth, slack=0.0):
    return abs(result.value - truth) <= result.error + slack and result.error < 0.01 * abs(truth)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [30, 201, 10_000])
def test_a_slow_store_does_not_see_its_capacity(capacity):
    curve = np.where(np.arange(31) <= 15, 30, 33)
    terms = {"capacity": capacity, "inject": 1, "withdraw": 1}
    result = jtsou.storage(jtsou.GaussianOU(30, 1.5), DAYS[:31], curve, **terms)
    assert is_within_its_error(result, 55.586, 5e-4) and result.intrinsic == pytest.approx(45)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dates", "rights", "truth"), [(31, (140, 200), 65.3236), (365, (1300, 1900), 2702.61)]
)
def test_the_swings_of_lemaire_pages_and_yeo(dates, rights, truth):
    model = jtsou.GaussianOU(4, 0.7)
    result = jtsou.swing(model, DAYS[: dates + 1], 20, 20, volume=(0, 6), rights=rights)
    assert is_within_its_error(result, truth, 2e-6 * truth) and result.error < 1e-3 * truth


@pytest.mark.slow
@pytest.mark.parametrize("beta", [1.3, 1.1, 1.02])
def test_a_heavy_tail_is_priced_or_refused(beta):
    model = jtsou.OUTS(jtsou.rdts(-1, 1, beta, beta), 12)
    strip = jtsou.european(model, DAYS[1:25], 30, 30).sum()
    assert is_within_its_error(jtsou.swing(model, DAYS[:25], 30, 30, rights=(0, 24)), strip)
    if beta < 1.2:  # one right would have to choose among spikes that no grid holds
        with pytest.raises(ValueError, match="the forward rests on a far tail"):
            jtsou.swing(model, DAYS[:25], 30, 30)


@pytest.mark.slow
def test_an_error_over_one_percent_is_nan_if_traced():
    model = jtsou.OUTS(jtsou.rdts(-1, 1, 1.1, 1.1), 12)
    assert np.isnan(jax.jit(lambda x: jtsou.swing(model, DAYS[:25], x, 30).value)(30.0))


@pytest.mark.slow
@pytest.mark.parametrize("rights", [(0, 12), (2, 4)])
def test_gamma(rights):
    model, times = jtsou.GaussianOU(4, 0.7), np.arange(13) / 12

    def value(shift):
        return jtsou.swing(model, times, 20 + shift, 20, rights=rights).value

    def reference(shift):
        stock = [(0, rights[1])] * 12 + [rights]
        curve = np.full(13, 20 + shift)
        return by_induction(
            4,
            0.7,
            times,
            curve,
            lambda i, x, s: x * (s - 20),
            lambda *_: (0, 1),
            stock,
            points=2001,
        )

    truth = (reference(0.2) - 2 * reference(0) + reference(-0.2)) / 0.04
    np.testing.assert_allclose(jax.hessian(value)(0.0), truth, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "strike"),
    [
        (jtsou.OUTS(jtsou.rdts(-1, 1, 1.25, 3), 12), 29.7),
        (jtsou.GaussianOU(0.5, 0.5), 30),
        (jtsou.TSOU(jtsou.bilateral_rdts(0.3, 1, 1, 4, 1, 5), 3), 30.05),
        (jtsou.Factors(jtsou.GaussianOU(0.5, 0.5), jtsou.OUTS(jtsou.rdts(-1, 1, 1, 3), 50)), 30),
    ],
)
def test_each_delta_of_a_strip(model, strike):
    """Each date's spot is made to fit its own forward, so a european's delta is the truth."""
    curve, some = np.full(366, 30.0), np.r_[1:30, 30:366:15]
    hedge = jax.grad(lambda x: jtsou.swing(model, DAYS, x, strike, rights=(0, 365)).value)(curve)
    calls = [jtsou.european(model, DAYS[some], strike, 30 + h) for h in (1e-5, -1e-5)]
    np.testing.assert_allclose(hedge[some], (calls[0] - calls[1]) / 2e-5, atol=0.01)


def random_model(rng):
    alpha, lam = rng.uniform(-2, 1.8), 10 ** rng.uniform(-0.5, 2)
    p, c = rng.choice([1, rng.uniform(1.1, 3)]), 10 ** rng.uniform(-2, 0.5)
    beta = 1 + 10 ** rng.uniform(-1.5, 1)
    law = (
        jtsou.bilateral_rdts(alpha, p, c, beta, c, 3)
        if rng.random() < 0.5
        else jtsou.rdts(alpha, p, c, beta)
    )
    return (jtsou.TSOU if alpha > 0 and rng.random() < 0.5 else jtsou.OUTS)(law, lam)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_strips_of_random_models(seed):
    rng = np.random.default_rng(seed)
    model, put, strike = random_model(rng), seed % 2 == 1, 30 * rng.lognormal(0, 0.1)
    curve, rates = 30 * rng.lognormal(0, 0.1, 17), rng.uniform(0, 0.1, 17)
    options = {"rights": (0, np.inf), "volume": (1, 2.5), "put": put, "rate": rates}
    result = jtsou.swing(model, WEEKS, curve, strike, **options)
    each = 1.5 * jtsou.european(model, WEEKS, strike, curve, put=put) + (curve - strike) * (
        1 - 2 * put
    )
    assert abs(result.value - each[1:] @ np.exp(-rates * WEEKS)[1:]) <= result.error


def random_store(rng):
    """Whole units that change by date, and prices that are not."""
    capacity, minimum = rng.integers(6, 10, 17), rng.integers(0, 3, 17)
    return {
        "capacity": capacity,
        "minimum": minimum,
        "inject": np.append(2, rng.integers(2, 4, 16)) * (np.arange(17) != 9),
        "withdraw": rng.integers(3, 5, 17),
        "start": 3,
        "end": 2,
        "cost": rng.uniform(0, 1, 17),
        "withdraw_cost": rng.uniform(),
        "efficiency": rng.uniform(0.9, 1),
        "residual": rng.uniform(0, 40),
        "rate": rng.uniform(0, 0.2, 17),
    }


def induced(lam, sigma, curve, terms, additive=False, inject=None):
    discounts = np.exp(-terms["rate"] * WEEKS)

    def cash(i, x, spot):
        price = (
            spot / terms["efficiency"] + terms["cost"][i]
            if x > 0
            else spot - terms["withdraw_cost"]
        )
        return discounts[-1] * terms["residual"] * x - discounts[i] * x * price

    def moves(i, held):
        return range(-terms["withdraw"][i], 1 + (inject(held) if inject else terms["inject"][i]))

    stock = [
        *zip(terms["minimum"][:-1], terms["capacity"], strict=False),
        (2, terms["capacity"][-1]),
    ]
    value = by_induction(lam, sigma, WEEKS, curve, cash, moves, stock, 3, 1601, additive)
    return value + 3 * terms["residual"] * discounts[-1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_dated_limits_losses_and_a_discount_curve(seed, key):
    rng = np.random.default_rng(seed)
    terms, curve, lam = random_store(rng), 30 * rng.lognormal(0, 0.1, 17), 10 ** rng.uniform(0, 1.5)
    result = jtsou.storage(model := jtsou.GaussianOU(lam, 0.9), WEEKS, curve, **terms)
    assert is_within_its_error(result, induced(lam, 0.9, curve, terms), 2e-4)

    discounts = np.exp(-terms["rate"] * WEEKS)
    buy, sell = curve / terms["efficiency"] + terms["cost"], curve - terms["withdraw_cost"]
    least, most = np.maximum(terms["minimum"], 2 * (np.arange(17) == 16))[1:], terms["capacity"][1:]
    moves, prices = (terms["withdraw"][1:], terms["inject"][1:]), (discounts * [buy, sell])[:, 1:]
    plan = best_plan(*prices, moves, (least, most), 3, terms["residual"] * discounts[-1])
    assert result.intrinsic == pytest.approx(plan, 1e-9) and plan < result.value

    paths = jtsou.simulate(key, model, WEEKS, shape=20_000)
    moved, cash = np.asarray(result.exercise(paths)), np.asarray(result.cash_flows(paths)).sum(1)
    held = 3 + moved.cumsum(1)
    assert ((least <= held) & (held <= most) & (-moves[0] <= moved) & (moved <= moves[1])).all()
    assert has_mean(cash, result.value) and not has_mean(cash, result.value + cash.std() / 15)


@pytest.mark.slow
def test_losses_at_negative_prices_do_not_burn_what_is_bought():
    rng = np.random.default_rng(0)
    terms, curve = random_store(rng) | {"efficiency": 0.6}, rng.normal(-3, 5, 17)
    result = jtsou.storage(jtsou.GaussianOU(5, 20), WEEKS, curve, additive=True, **terms)
    assert is_within_its_error(result, induced(5, 20, curve, terms, True), 2e-4)


@pytest.mark.slow
def test_a_ratchet():
    rng = np.random.default_rng(0)
    terms, curve = random_store(rng), 30 * rng.lognormal(0, 0.1, 17)

    def inject(held):
        return 3 if held <= 4.01 else 1

    result = jtsou.storage(jtsou.GaussianOU(5, 0.9), WEEKS, curve, **terms | {"inject": inject})
    assert is_within_its_error(result, induced(5, 0.9, curve, terms, inject=inject), 0.05)


@pytest.mark.slow
def test_even_levels_for_rates_that_share_no_unit():
    """In tenths they do, and the plain induction has 300 of those."""
    times, curve = DAYS[:61], 30 + 3 * np.sin(np.arange(61) / 8)
    terms = {"capacity": 30, "inject": 0.7, "withdraw": 1.9}
    stock = [(0, 300)] * 61
    truth = by_induction(
        20,
        1,
        times,
        curve,
        lambda i, x, s: -x * s / 10,
        lambda *_: range(-19, 8),
        stock,
        points=401,
    )
    for levels, exact in ((None, True), (60, False)):
        result = jtsou.storage(jtsou.GaussianOU(20, 1), times, curve, levels=levels, **terms)
        assert result._grids.problem.volumes.exact == exact
        assert abs(result.value - truth) < result.error + 2e-3


@pytest.mark.slow
def test_a_grid_is_refined_where_its_error_is_too_large(monkeypatch):
    from jtsou._pricing.exercise import solve

    monkeypatch.setattr(solve, "_POINTS", {1: 12})
    result = jtsou.swing(model := jtsou.GaussianOU(0.5, 1), WEEKS, 30, 50, rights=(0, 16))
    assert result.points > 12
    assert is_within_its_error(result, jtsou.european(model, WEEKS, 50, 30).sum())


@pytest.mark.slow
def test_a_decision_where_the_start_cannot_lead():
    result = jtsou.swing(jtsou.GaussianOU(3, 0.8), WEEKS, 30, 30, rights=(0, 4))
    np.testing.assert_array_equal(result.decide(1, 2.0, np.arange(6)), [1, 1, 1, 1, 0, np.nan])


DATES = pd.date_range("2025-01-01", periods=17, freq="7D")


@pytest.mark.slow
def test_a_series_is_matched_by_its_index():
    model, rng = jtsou.GaussianOU(3, 0.8), np.random.default_rng(0)
    curve, limit = pd.Series(30 * rng.lognormal(0, 0.1, 17), DATES), pd.Series(range(17), DATES)

    def results(curve, limit):
        store = jtsou.storage(
            model, DATES, curve, capacity=9, inject=limit, withdraw=2, rate=curve / 500
        )
        swing = jtsou.swing(model, DATES, curve, limit + 20, rights=(0, 4))
        return [store.value, swing.value, *jtsou.forward_drift(model, DATES, curve)]

    longer = curve.reindex(pd.date_range("2024-12-01", "2025-06-01"))[::-1]
    np.testing.assert_allclose(
        results(longer, limit[::-1]), results(curve.to_numpy(), limit.to_numpy())
    )
    with pytest.raises(ValueError, match=r"forwards must .* got none for 2025-01-08, 2025-01-22"):
        results(curve.drop(DATES[[1, 3]]), limit)
    with pytest.raises(ValueError, match=r"inject must .* got several for 2025-01-01"):
        results(curve, pd.concat([limit, limit[:1]]))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            {"minimum": 5.0 * (np.arange(17) > 2)},
            r"minimum = 5 .* times\[3\] = 2025-01-22: .*inject",
        ),
        (
            {"start": 9, "capacity": [9, 8, 5] + [9] * 14},
            "capacity = 5 .*-15: .*withdraw leave at least 7",
        ),
        ({"minimum": [0] * 16 + [10]}, "minimum = 10 .* over capacity = 9"),
        ({"efficiency": 1.1}, r"efficiency must be in \(0, 1\]"),
        ({"inject": [1, 2]}, r"inject must be a number or have shape \(17,\)"),
    ],
)
def test_terms_that_no_schedule_can_meet(terms, message):
    terms = {"capacity": 9, "inject": 1, "withdraw": 1} | terms
    with pytest.raises(ValueError, match=message):
        jtsou.storage(jtsou.GaussianOU(3, 0.8), DATES, 30, **terms)


def test_european_matches_series_by_their_dates():
    model, expiry = jtsou.GaussianOU(3, 0.8), pd.Series(WEEKS, DATES)
    curve = pd.Series(30.0 + np.arange(17), DATES)
    prices = jtsou.european(model, WEEKS, 32, curve.to_numpy())
    np.testing.assert_array_equal(jtsou.european(model, expiry, 32, curve[::-1]), prices)
    with pytest.raises(ValueError, match="got none for 2025-01-01"):
        jtsou.european(model, expiry, 32, curve[1:])
