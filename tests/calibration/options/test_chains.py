"""Fits to option chains as desks have them, and from poor starts."""

import numpy as np
import pandas as pd
import pytest

import jtsou
from tests.statistics import MOST_ERRORS

TRUTH, START = jtsou.GaussianOU(2, 0.5), jtsou.GaussianOU(1, 1)
EXPIRY, STRIKE = np.repeat([0.1, 0.3, 0.5, 1], 10), np.tile(np.linspace(80, 125, 10), 4)


def volatility_of(lam, sigma, expiry=EXPIRY):
    return sigma * np.sqrt(-np.expm1(-2 * lam * expiry) / (2 * lam * expiry))


def is_the_truth(result):
    return np.allclose([result.params["lam"], result.params["sigma"]], [2, 0.5], 1e-5, 0)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["volatility", "price"])
@pytest.mark.parametrize("start", [(10, 0.05), (1e3, 0.01), (0.01, 1e-3), (0.002, 30), (5e3, 100)])
def test_a_start_on_a_flat_spot(start, loss):
    expiry = np.array([[0.1], [0.5], [1]])
    quotes = volatility_of(2, 0.5, expiry) * np.ones(2)
    result = jtsou.fit_options(jtsou.GaussianOU(*start), expiry, [80, 125], 100, quotes, loss=loss)
    assert result.converged and is_the_truth(result)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["volatility", "price"])
def test_a_flat_spot_is_no_optimum(loss):
    start, quotes = jtsou.GaussianOU(10, 0.001), volatility_of(2, 0.5)
    result = jtsou.fit_options(start, EXPIRY, STRIKE + 1, 100, quotes, fixed="sigma", loss=loss)
    assert not result.converged and "flat spot" in result.notes[0]


def test_a_chain_as_its_columns_are():
    days = pd.to_datetime(["2020-06-25", "2020-09-25", "2021-02-23"]).repeat(10)
    table = pd.DataFrame({"expiry": days.strftime("%Y-%m-%d"), "strike": STRIKE[:30] / 50})
    table["kind"], month = ["Put", "Call"] * 15, pd.PeriodIndex(days, freq="M") + 1
    years = [
        (x - pd.Timestamp("2020-05-11")).days / 365.25
        for x in (days, month.start_time, (month + 1).start_time)
    ]
    market = {"put": table.kind == "Put", "rate": 0.02}
    prices = jtsou.european(TRUTH, years[0], table.strike, 2, delivery=years[1:], **market)
    table["price"] = np.asarray(prices)
    table.loc[[1, 2, 9], "price"] = 0.01, np.nan, 0
    result = jtsou.fit_options(
        START,
        table.expiry,
        table.strike,
        2,
        price=table.price[::-1],
        put=table.kind,
        rate=0.02,
        delivery=(month, month + 1),
        today="2020-05-11",
    )
    assert is_the_truth(result) and np.flatnonzero(np.isnan(result.residuals)).tolist() == [1, 2, 9]
    reasons = ["are missing", "outside the no-arbitrage bounds", "have no time value"]
    assert all(
        x in note and "1 of 30" in note for x, note in zip(reasons, result.notes, strict=True)
    )


def test_placeholders_are_skipped_and_counted():
    quotes = volatility_of(2, 0.5)
    quotes[[0, 5]] = 0, 1.0000000000000003e-05
    result = jtsou.fit_options(START, EXPIRY, STRIKE, 100, quotes)
    assert is_the_truth(result) and result.notes[0].startswith(
        "2 of 40 quotes have a volatility of"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "why"), [(100, "another unit"), (1.5, "rest of their smile")])
def test_outliers_are_named_and_dropped(factor, why):
    quotes = pd.Series(volatility_of(2, 0.5), range(100, 140))
    quotes[117] *= factor
    kept, dropped = (
        jtsou.fit_options(START, EXPIRY, STRIKE, 100, quotes, outliers=x) for x in ("keep", "drop")
    )
    assert f"{why}: rows 117. The fit bends" in kept.notes[0] and not is_the_truth(kept)
    assert kept.converged == (factor < 20) and dropped.converged and is_the_truth(dropped)
    assert "rows 117. They were left out" in dropped.notes[0] and np.isnan(dropped.residuals[17])


@pytest.mark.slow
def test_black_volatilities_for_an_additive_spot_are_questioned():
    def notes(scale):
        quotes = scale * volatility_of(2, 0.5)
        return jtsou.fit_options(START, EXPIRY, 100, 100, quotes, additive=True).notes

    assert "looks like Black's" in notes(1)[0] and not notes(100)


def test_seasons_are_noticed():
    quotes = volatility_of(2, 0.5) * np.where(EXPIRY == 0.5, 1.3, 1)
    (note,) = jtsou.fit_options(START, EXPIRY, STRIKE, 100, quotes).notes
    assert "residuals follow the expiry" in note and "at 0.5 years" in note


@pytest.mark.slow
def test_standard_errors_are_the_spread_of_the_estimates():
    noise = 0.003 * np.random.default_rng(0).standard_normal((60, 40))
    results = [
        jtsou.fit_options(START, EXPIRY, STRIKE, 100, x) for x in volatility_of(2, 0.5) + noise
    ]
    assert not any(result.notes or result.stderr["b"] for result in results)
    for name, truth in (("lam", 2), ("sigma", 0.5)):
        z = np.array([(x.params[name] - truth) / x.stderr[name] for x in results])
        assert abs(np.log(np.sqrt(np.mean(z**2)))) < MOST_ERRORS / np.sqrt(2 * len(z))


@pytest.mark.parametrize("quotes", [{}, {"volatility": 0.2, "price": 5.0}])
def test_volatilities_or_prices(quotes):
    with pytest.raises(ValueError, match="either volatility or price"):
        jtsou.fit_options(START, EXPIRY, STRIKE, 100, **quotes)
