"""Fit a real series, forecast it, and write a picture to fit.png.

python examples/fit_series.py                      # the log VIX, as the arch package ships it
python examples/fit_series.py gas.csv --log
python examples/fit_series.py power.csv --column Germany --seasonality week year
"""

import argparse
import sys

import numpy as np
import pandas as pd

import jtsou


def name_or_number(word: str) -> str | float:
    try:
        return float(word)
    except ValueError:
        return word


def options_of(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", help="a text file of dates and prices")
    parser.add_argument("--log", action="store_true", help="fit the logarithm of the prices")
    parser.add_argument("--seasonality", nargs="+", default=[], type=name_or_number)
    parser.add_argument("--trend", action="store_true")
    parser.add_argument("--model", default="tsou", help="as in jtsou.fit")
    reading = parser.add_argument_group("as in jtsou.read_series")
    for name in ("column", "date-column", "date-format", "decimal", "timezone", "encoding"):
        reading.add_argument(f"--{name}")
    reading.add_argument("--dayfirst", action=argparse.BooleanOptionalAction)
    return parser.parse_args(arguments)


def series_of(options: argparse.Namespace) -> pd.Series:
    if options.file is None:
        from arch.data import vix

        return np.log(vix.load()["vix"])
    names = ("date_column", "dayfirst", "date_format", "decimal", "timezone", "encoding")
    column = int(options.column) if (options.column or "").isdecimal() else options.column
    prices = jtsou.read_series(options.file, column, **{n: getattr(options, n) for n in names})
    if options.log and (prices <= 0).any():
        raise ValueError(f"--log needs prices > 0, got {prices.min()} on {prices.idxmin()}")
    return np.log(prices) if options.log else prices


def main(arguments: list[str]) -> None:
    options = options_of(arguments)
    try:
        result = jtsou.fit(
            series_of(options),
            model=options.model,
            seasonality=options.seasonality,
            trend=options.trend,
            fixed={"p": 1.0},
        )
    except (OSError, ValueError) as error:
        sys.exit(f"{options.file}: {error}")
    result.summary()
    result.plot().savefig("fit.png", dpi=100)
    print("Wrote fit.png")


if __name__ == "__main__":
    main(sys.argv[1:])
