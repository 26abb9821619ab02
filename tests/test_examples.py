import jax
import numpy as np
import pytest

import jtsou
from examples import fit_series, gas_options, hedge, nuts, paths, stochastic_volatility, tables
from tests.statistics import MOST_ERRORS


def test_paths_writes_a_picture(tmp_path, capsys):
    paths.main(str(tmp_path / "paths.png"))
    assert (tmp_path / "paths.png").read_bytes().startswith(b"\x89PNG")
    true, estimate, error = np.array(
        [line.split()[-3:] for line in capsys.readouterr().out.splitlines()[2:-1]], float
    ).T
    assert len(true) == 12 and (abs(true - estimate) < MOST_ERRORS * error).all()


def test_a_table_of_the_paper(key, capsys):
    tables.cumulant_table(iter(jax.random.split(key, 20)), jtsou.TSOU, 1.0, 1)
    rows = [
        line[18:].replace("±", " ").replace("|", " ").split()
        for line in capsys.readouterr().out.splitlines()[3:]
    ]
    true, estimate, error = np.array(rows, float).reshape(80, 3).T
    assert (abs(true - estimate) < MOST_ERRORS * error).all()


def test_gas_options(key):
    greeks, (mean, error) = gas_options.greeks_and_prices(gas_options.MARKET, key)
    assert abs(mean[0] - gas_options.fourier_strip()) < MOST_ERRORS * error[0] < 0.04 * mean[0]
    for name, exact in greeks.items():
        np.testing.assert_allclose(exact, gas_options.finite_difference(name, key), rtol=1e-3)
    assert gas_options.sobol_gain() > 2


def test_stochastic_volatility(key):
    (forward, calls), (error, _) = stochastic_volatility.forward_and_calls(key)
    assert abs(forward - 1) < MOST_ERRORS * error < 0.002
    smile = list(
        map(stochastic_volatility.implied_volatility, calls, stochastic_volatility.STRIKES)
    )
    assert smile[0] > smile[2] + 0.01


def test_nuts_recovers_the_speed_of_mean_reversion(key):
    with jax.numpy_dtype_promotion("standard"):  # which NUTS itself needs
        lam = nuts.posterior(key, 50)
    assert abs(lam.mean() - nuts.TRUE_LAM) < MOST_ERRORS * lam.std() < 4


def test_a_trained_hedge_cuts_the_risk(key):
    with jax.numpy_dtype_promotion("standard"):  # which optax's Adam needs
        bare, hedged = hedge.train(hedge.MODEL, key, 60)
    assert hedged < 0.7 * bare


@pytest.mark.parametrize(
    "text",
    [
        "Date,Price\n2024-01-02,3.5\n2024-01-03,\n2024-01-04,4\n",
        "\ufeffDate;Price\r\n2024-01-02;3.5\r\n\r\n2024-01-04;4\r\n",
    ],
)
def test_reading_prices(tmp_path, text):
    (tmp_path / "prices.csv").write_bytes(text.encode())
    prices = fit_series.read_prices(str(tmp_path / "prices.csv"))
    assert prices.tolist() == [3.5, 4] and prices.index.day.tolist() == [2, 4]
