"""Train a hedge with optax, inside one's own scan, where each trade depends on the last.

We have sold a call on the spot price in a month, and trade the forward for that day at a cost. A
small network sees the time, the forward price and our position, and says what to hold next.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jtsou

DAYS, STRIKE, COST, AVERSION, PATHS = 30, 1.0, 0.002, 20.0, 2048
TIMES = np.arange(DAYS + 1) / 365
LAM, HIDDEN = 10.0, 16


def new_network(key: Array) -> dict:
    return {"in": jax.random.normal(key, (4, HIDDEN)), "out": jnp.zeros(HIDDEN)}


def position(network: dict, day: Array, forward: Array, held: Array) -> Array:
    ones = jnp.ones_like(held)
    seen = jnp.stack([ones, day.astype(float) / DAYS * ones, 5 * (forward - STRIKE), held], 1)
    return jnp.tanh(seen @ network["in"]) @ network["out"]


def profits(network: dict, model: jtsou.TSOU, key: Array) -> Array:
    """On each path, before the premium. Today's forward price is 1."""
    sampler = jtsou.tabulate(model, TIMES)
    # Given Y(t), the spot at expiry has the mean exp(decay·Y(t) + h(expiry) − h(expiry − t)).
    drift = jtsou.forward_drift(model, TIMES, 1.0)
    decay = jnp.exp(-model.lam * TIMES[::-1])

    def forward_price(day: Array, y: Array) -> Array:
        return jnp.exp(decay[day] * y + drift[DAYS] - drift[DAYS - day])

    def trade(state: tuple, day: Array) -> tuple[tuple, None]:
        y, held, cash = state
        price = forward_price(day, y)
        wanted = position(network, day, price, held)
        cash -= (wanted - held) * price + COST * jnp.abs(wanted - held)
        return (sampler.step(key, day, y), wanted, cash), None

    y, held, cash = lax.scan(trade, (jnp.zeros(PATHS),) * 3, jnp.arange(DAYS))[0]
    spot = forward_price(jnp.array(DAYS), y)
    return cash + held * spot - jnp.maximum(spot - STRIKE, 0)


def train(model: jtsou.TSOU, key: Array, rounds: int = 200) -> tuple[float, float]:
    """The deviation of the profit on fresh paths, without and with the trained hedge."""
    optimiser = optax.adam(0.02)

    @jax.jit
    def improve(network: dict, state: optax.OptState, key: Array) -> tuple:
        def risk(network: dict) -> tuple[Array, Array]:
            profit = profits(network, model, key)
            return AVERSION * profit.var() - profit.mean(), profit.std()

        gradient, deviation = jax.grad(risk, has_aux=True)(network)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(network, updates), state, deviation

    first, *keys = jax.random.split(key, rounds + 1)
    network, deviations = new_network(first), []
    state = optimiser.init(network)
    for key in keys:
        network, state, deviation = improve(network, state, key)
        deviations.append(deviation)
    return float(deviations[0]), float(deviations[-1])


MODEL = jtsou.TSOU(jtsou.bilateral_rdts(1.6, 1.5, 0.01, 3.0, 0.01, 4.0), LAM)

if __name__ == "__main__":
    bare, hedged = train(MODEL, jax.random.key(0))
    print(f"The profit's deviation falls from {bare:.4f} to {hedged:.4f} with the hedge")
