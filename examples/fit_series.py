"""Fit the logarithm of a real series, and write a picture of the fit to fit.png.

python examples/fit_series.py              # the VIX, as shipped with the arch package
python examples/fit_series.py prices.csv   # your own: dates first, prices last
"""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jtsou


def read_prices(file: str) -> pd.Series:
    """The last column of a file with a header, indexed by its first: YYYY-MM-DD dates."""
    data = Path(file).read_bytes()
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig").lstrip()
    separator = max(",;\t|", key=text.partition("\n")[0].count)
    table = pd.read_csv(io.StringIO(text), sep=separator, index_col=0, na_values=["."])
    table = table.dropna(axis="columns", how="all")
    if table.empty:
        raise ValueError("it needs a column of dates and a column of prices")
    prices = pd.to_numeric(table.iloc[:, -1]).dropna()
    if (prices <= 0).any():
        raise ValueError(
            f"prices must be > 0 for a logarithm, got {prices.min()} on {prices.idxmin()}"
        )
    prices.index = pd.to_datetime(prices.index.astype(str).str.strip(), format="ISO8601")
    return prices


def main(file: str | None = None) -> None:
    if file is None:
        from arch.data import vix

        prices = vix.load()["vix"]
    else:
        try:
            prices = read_prices(file)
        except (OSError, ValueError) as error:
            cause = str(error).splitlines()[0].removesuffix(" You might want to try:")
            sys.exit(f"{file} must be a CSV of YYYY-MM-DD dates and prices like 3.5: {cause}")
    result = jtsou.fit(np.log(prices), fixed={"p": 1.0})
    result.summary()
    result.plot().savefig("fit.png", dpi=100)
    print("Wrote fit.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
