"""Statistical checks. Each fails on a right sampler with a chance of about one in 100,000."""

from itertools import accumulate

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
    """Kolmogorov's limit law with its term in 1/√n, as the exact one takes seconds to evaluate."""
    u = np.asarray(cdf(np.asarray(draws, float)))
    distance, root = stats.kstest(u, "uniform", method="asymp").statistic, np.sqrt(u.size)
    return stats.kstwobign.sf(root * distance + 1 / (6 * root)) > LEVEL


def same_law(a, b):
    return stats.ks_2samp(np.asarray(a), np.asarray(b), method="asymp").pvalue > LEVEL


def has_cumulants(draws, cumulants):
    """Compares the moments about the true mean, up to the order given."""
    k1, k2, k3, k4 = (*map(float, cumulants), 0, 0)[:4]
    centred = np.asarray(draws, float) - k1
    truths = [0, k2, k3, k4 + 3 * k2**2][: len(cumulants)]
    return all(map(has_mean, accumulate([centred] * len(truths), np.multiply), truths))


def has_cf(draws, cf, frequencies):
    draws = np.asarray(draws, float)
    pairs = [(np.exp(1j * np.dot(draws, u)), complex(cf(u))) for u in frequencies]
    return all(has_mean(x.real, z.real) and has_mean(x.imag, z.imag) for x, z in pairs)
