"""Fit a model to a day's settlements of options on monthly gas futures, as CME publishes them.

    python examples/fit_chain.py settlements.csv [--spikes] [--seasons]

The file has the columns TRADEDATE, EXPIRY, STRIKE, UNDERLYING, PUT/CALL and SETTLE. Each future
delivers over the month after its option's expiry.
"""

import argparse

import pandas as pd

import jtsou

GAUSSIAN = jtsou.GaussianOU(lam=1.0, sigma=0.5)
SPIKES = jtsou.OUTS(jtsou.rdts(alpha=-1.0, p=1.0, c=2.0, beta=4.0), lam=12.0)


def fit_file(
    file: str, spikes: bool = False, rate: float = 0.0, seasons: bool = False
) -> jtsou.OptionFit:
    factors, flat = [GAUSSIAN, SPIKES][: 1 + spikes], jtsou.Curve.monthly([1.0] * 12)
    start = jtsou.Factors(*factors, loadings=[flat] * len(factors) if seasons else None)
    table = pd.read_csv(file)
    month = pd.PeriodIndex(table["EXPIRY"], freq="M") + 1
    return jtsou.fit_options(
        start,
        table["EXPIRY"],
        table["STRIKE"],
        table["UNDERLYING"],
        price=table["SETTLE"],
        put=table["PUT/CALL"],
        today=table["TRADEDATE"],
        delivery=(month, month + 1),
        rate=rate,
        fixed=["alpha", "p"] if spikes else None,
        outliers="drop",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--spikes", action="store_true", help="add a jump factor")
    parser.add_argument("--seasons", action="store_true", help="add a loading for each month")
    parser.add_argument("--rate", type=float, default=0.0, help="the interest rate")
    fit_file(**vars(parser.parse_args())).summary()
