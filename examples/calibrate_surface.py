"""Fit a BNS model to a surface of implied volatilities, and draw its smiles in smiles.png.

    python examples/calibrate_surface.py [quotes.csv]

The file has the columns expiry (in years), strike, forward and implied_vol. Without one, the quotes
are made from a known model, with noise.
"""

import sys

import numpy as np
import pandas as pd

import jtsou

TRUE = jtsou.BNS(jtsou.TSOU(jtsou.rdts(0.3, 1.0, 0.12, 8.0), lam=1.3), v0=0.05, rho=-2.0)
START = jtsou.BNS(jtsou.TSOU(jtsou.rdts(0.0, 1.0, 1.0, 20.0), lam=1.0), v0=0.04, rho=-1.0)


def made_quotes(noise: float = 0.001) -> pd.DataFrame:
    expiry = np.repeat([0.1, 0.5, 1.0, 3.0], 9)
    strike = 100 * np.exp(np.sqrt(expiry) * np.tile(np.linspace(-0.5, 0.3, 9), 4))
    exact = jtsou.implied_volatility(jtsou.european(TRUE, expiry, strike, 100), expiry, strike, 100)
    quoted = np.random.default_rng(0).normal(exact, noise)
    return pd.DataFrame({"expiry": expiry, "strike": strike, "forward": 100, "implied_vol": quoted})


def main(files: list[str], picture: str = "smiles.png") -> jtsou.OptionFit:
    quotes = pd.read_csv(files[0]) if files else made_quotes()
    result = jtsou.fit_options(
        START, quotes.expiry, quotes.strike, quotes.forward, quotes.implied_vol, fixed="p"
    )
    result.summary()
    result.plot().savefig(picture)
    return result


if __name__ == "__main__":
    main(sys.argv[1:])
