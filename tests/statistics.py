"""Statistical checks. Each fails on a right sampler with a chance of about one in 100,000."""

import numpy as np
from scipy import stats

LEVEL = 1e-5
MOST_ERRORS = stats.norm.isf(LEVEL / 2)


def standard_errors(values, truth):
    """How many standard errors the mean of the values is from the truth."""
    values = np.asarray(values, float)
    return abs(values.mean() - float(truth)) / (values.std() / np.sqrt(values.size))


def has_mean(values, truth):
    return standard_errors(values, truth) < MOST_ERRORS


def has_cdf(draws, cdf):
    return stats.kstest(np.asarray(cdf(np.asarray(draws, float))), "uniform").pvalue > LEVEL


def same_law(a, b):
    return stats.ks_2samp(np.asarray(a), np.asarray(b), method="asymp").pvalue > LEVEL


def has_cumulants(draws, cumulants):
    """Compares the moments about the true mean, up to the order given."""
    k1, k2, k3, k4 = (*map(float, cumulants), 0, 0)[:4]
    centred = np.asarray(draws, float) - k1
    truths = [0, k2, k3, k4 + 3 * k2**2][: len(cumulants)]
    return all(has_mean(centred ** (n + 1), truth) for n, truth in enumerate(truths))


def has_cf(draws, cf, frequencies):
    draws = np.asarray(draws, float)
    pairs = [(np.exp(1j * np.dot(draws, u)), complex(cf(u))) for u in frequencies]
    return all(has_mean(x.real, z.real) and has_mean(x.imag, z.imag) for x, z in pairs)
