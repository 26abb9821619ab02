"""Swings and storage. Most share one shape of contract, so that they share a compilation."""

import itertools

import jax
import numpy as np
import pytest

import jtsou
from tests.statistics import has_mean

TIMES = 30 * np.arange(13) / 365
CURVE = 30 + 4 * np.cos(np.arange(13) / 2)
STORE = {"capacity": 4, "inject": 1, "withdraw": 2, "cost": 0.1, "rate": 0.03}


def kluge(sigma=0.8, c=5 / 3, lam=12.0):
    return jtsou.Factors(jtsou.GaussianOU(3, sigma), jtsou.OUTS(jtsou.rdts(-1, 1, c, 4), lam))


def forwards():
    """Of the spot 30·exp(Y)."""
    return 30 * np.exp(-jtsou.forward_drift(kluge(), TIMES, 1.0))


def swing(rights, model=None, curve=None, **options):
    curve = forwards() if curve is None else curve
    return jtsou.swing(model or kluge(), TIMES, curve, 32.0, rights=rights, rate=0.03, **options)


def test_the_reference_values_of_kluge_s_model():
    """From a separate induction, extrapolated, and rounded to the digits shown."""
    results = [swing(rights) for rights in ((0, 1), (0, 4), (3, 5), (0, 12))]
    results.append(jtsou.storage(kluge(), TIMES, forwards(), **STORE))
    for result, value in zip(results, [17.852, 48.438, 51.577, 75.1803, 48.882], strict=True):
        assert abs(result.value - value) < result.error + 5e-4 < 5e-4 * value


ROUGH = jtsou.TSOU(jtsou.bilateral_rdts(1.5, 1.5, 0.05, 2, 0.05, 3), 8)
MODELS = {
    "two factors": (kluge(), False),
    "an atom": (jtsou.OUTS(jtsou.rdts(-1, 1, 2, 4), 12), False),
    "a barely finite forward": (jtsou.OUTS(jtsou.rdts(-1, 1, 0.2, 1.3), 12), False),
    "infinite activity": (jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 2), 5), False),
    "alpha > 1": (ROUGH, False),
    "additive, heavy tails": (jtsou.TSOU(jtsou.bilateral_rdts(0.7, 0.6, 1, 0.5, 1, 1), 5), True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("put", [False, True])
def test_all_rights_are_a_strip_of_europeans_within_the_error(name, put):
    model, additive = MODELS[name]
    result = swing((0, 12), model, CURVE, put=put, additive=additive)
    strip = jtsou.european(model, TIMES[1:], 32, CURVE[1:], rate=0.03, put=put, additive=additive)
    assert abs(result.value - strip.sum()) < result.error < 2e-3 * strip.sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if "barely" not in name])
def test_the_policy_earns_the_value(key, name):
    model, additive = MODELS[name]
    result = jtsou.storage(model, TIMES, CURVE, **STORE, start=1, end=2, y0=0.3, additive=additive)
    paths = jtsou.simulate(key, model, TIMES, 0.3, 200_000)
    moves, cash = result.exercise(paths[:20_000]), result.cash_flows(paths).sum(1)
    assert has_mean(cash, result.value) and not has_mean(cash, result.value + cash.std() / 40)
    held = 1 + moves.cumsum(1)
    assert (held.min(), held.max(), held[:, -1].min(), moves.min(), moves.max()) == (0, 4, 2, -2, 1)
    np.testing.assert_array_equal(result.decide(5, paths[:20_000, 5], held[:, 3]), moves[:, 4])


@pytest.mark.slow
def test_more_rights_are_worth_more_and_more_duties_less():
    values = [swing(rights).value for rights in ((0, 1), (0, 4), (0, 5), (0, 12))]
    assert (np.diff(np.array(values)) > 0).all() and swing((3, 5)).value < values[2]
    duty = swing((12, 20))
    np.testing.assert_allclose(
        [duty.value, duty.intrinsic], (forwards() - 32)[1:] @ np.exp(-0.03 * TIMES[1:])
    )


def test_no_randomness_gives_the_best_of_all_plans():
    times, curve, still = TIMES[:7], CURVE[:7] + 9 * (np.arange(7) % 3), jtsou.GaussianOU(1, 0)
    plans = np.array(list(itertools.product([-2, -1, 0, 1], repeat=6)))
    held = 1 + plans.cumsum(1)
    allowed = plans[(held.min(1) >= 0) & (held.max(1) <= 4) & (held[:, -1] >= 1)]
    best = ((-allowed * curve[1:] - 0.1 * abs(allowed)) @ np.exp(-0.03 * times[1:])).max()
    result = jtsou.storage(still, times, curve, **STORE, start=1, end=1)
    np.testing.assert_allclose([result.value, result.intrinsic], best, rtol=1e-7)


@pytest.mark.slow
def test_interpolated_levels_and_rates_that_depend_on_the_inventory(key):
    sizes = {"capacity": 4, "withdraw": 1.5, "end": 2.3, "start": 0.4}
    exact = jtsou.storage(ROUGH, TIMES, CURVE, inject=0.7, **sizes)
    rough = jtsou.storage(ROUGH, TIMES, CURVE, inject=0.7, levels=24, **sizes)
    assert exact.error < abs(rough.value - exact.value) < rough.error

    result = jtsou.storage(ROUGH, TIMES, CURVE, inject=lambda held: 1 - held / 5, **sizes)
    paths = jtsou.simulate(key, ROUGH, TIMES, shape=20_000)
    moves = result.exercise(paths)
    before = 0.4 + moves.cumsum(1) - moves
    assert (moves <= 1 - before / 5 + 1e-9).all() and (0.4 + moves.sum(1) > 2.3 - 1e-9).all()
    assert has_mean(result.cash_flows(paths).sum(1), result.value)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_hedge_and_the_sensitivities():
    def value(x):
        return swing((0, 4), kluge(*x[:3]), x[3:]).value

    x = np.array([0.8, 5 / 3, 12.0, *CURVE])
    gradient = jax.jit(jax.grad(value))(x)
    assert gradient[3] == 0 and (gradient[4:] > 0).all()
    for place in (0, 1, 2, 4, 9, 15):
        step = 1e-4 * x * (np.arange(len(x)) == place)
        np.testing.assert_allclose(gradient @ step, (value(x + step) - value(x - step)) / 2, 2e-3)


@pytest.mark.slow
def test_float32(float32):
    result = swing((0, 4))
    assert abs(result.value - 48.438) < result.error < 5e-4 * 48.438


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: swing((13, 20)), r"rights=\(13, 20\) cannot be fulfilled"),
        (lambda: swing((3, 2)), "cannot be fulfilled"),
        (lambda: swing(3), "rights must be a pair"),
        (lambda: swing((0, 1), jtsou.Factors(*[ROUGH] * 3)), "one or two factors"),
        (lambda: swing((0, 1), curve=CURVE[1:]), r"forwards must .* shape \(13,\)"),
        (lambda: swing((0, 1), points=10**4), "past the limit"),
        (lambda: swing((0, 1), MODELS["additive, heavy tails"][0]), "is infinite"),
        (lambda: jtsou.storage(ROUGH, TIMES[:3], 1, **STORE, end=3), "end = 3 cannot be fulfilled"),
        (lambda: jtsou.storage(ROUGH, TIMES, 1, **STORE, start=5), "start must be in"),
        (lambda: jtsou.storage(ROUGH, [0], 1, **STORE), "at least one later date"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
