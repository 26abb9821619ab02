"""Values of contracts by a linear programme and by plain induction, with no code of jtsou."""

import numpy as np
from scipy import optimize, stats


def best_plan(buy, sell, moves, stock, start=0.0, residual=0.0):
    """For each date: discounted prices, (withdraw, inject), and (minimum, capacity)."""
    size = len(buy)
    held = np.hstack([np.tri(size), -np.tri(size)])
    least, most = (np.broadcast_to(x, size) - start for x in stock)
    withdraw, inject = (np.broadcast_to(x, size) for x in moves)
    costs = np.append(buy - residual, residual - sell)
    bounds = [(0, x) for x in (*inject, *withdraw)]
    plan = optimize.linprog(costs, np.vstack([held, -held]), np.append(most, -least), bounds=bounds)
    return residual * start - plan.fun if plan.success else None


def by_induction(
    lam, sigma, times, forwards, cash, moves, stock, start=0, points=801, additive=False
):
    """A Gaussian factor on an even grid, and whole units. `moves(i, held)` lists those allowed.

    `cash(i, move, spot)` is discounted; `stock` holds (minimum, capacity) for each of the times.
    """
    variance = sigma**2 / (2 * lam) * -np.expm1(-2 * lam * times)
    y = np.sqrt(variance[-1]) * np.linspace(-7, 7, points)
    later = {held: 0 * y for held in range(stock[-1][0], stock[-1][1] + 1)}
    for i in range(len(times) - 1, 0, -1):
        spot = forwards[i] + y if additive else forwards[i] * np.exp(y - variance[i] / 2)
        decay = np.exp(-lam * (times[i] - times[i - 1]))
        step = stats.norm.pdf(y, decay * y[:, None], sigma * np.sqrt((1 - decay**2) / (2 * lam)))
        step /= step.sum(1, keepdims=True)
        options = {
            held: [cash(i, x, spot) + later[held + x] for x in moves(i, held) if held + x in later]
            for held in range(stock[i - 1][0], stock[i - 1][1] + 1)
        }
        later = {held: step @ np.max(each, 0) for held, each in options.items() if each}
    return later[start][points // 2]
