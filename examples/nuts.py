"""Recover the speed of mean reversion with NumPyro's NUTS."""

import jax
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import LogNormal
from numpyro.infer import MCMC, NUTS

import jtsou
from jtsou.numpyro import Transition

TRUE_LAM, DT = 10.0, 1 / 52


def process(lam: Array | float) -> jtsou.TSOU:
    return jtsou.TSOU(jtsou.rdts(alpha=1.5, p=1.5, c=1.0, beta=1.0), lam)


def observe(series: Array) -> None:
    lam = numpyro.sample("lam", LogNormal(1.0, 2.0))
    numpyro.sample("y", Transition(process(lam), DT, series[:-1]), obs=series[1:])


def posterior(key: Array, draws: int = 300) -> np.ndarray:
    data_key, chain_key = jax.random.split(key)
    series = jtsou.simulate(data_key, process(TRUE_LAM), DT * np.arange(1000))
    chain = MCMC(
        NUTS(observe, max_tree_depth=4),
        num_warmup=draws // 2,
        num_samples=draws,
        progress_bar=False,
    )
    chain.run(chain_key, series)
    return np.asarray(chain.get_samples()["lam"])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lam = posterior(jax.random.key(0))
    print(f"λ = {lam.mean():.2f} ± {lam.std():.2f}; the data were drawn with {TRUE_LAM}")
