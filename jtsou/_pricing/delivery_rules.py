"""Quadrature over periods of delivery, as seen from each date of a grid.

A period is cut into pieces where a loading jumps. On each, Gauss's nodes crowd towards the start,
where a fast factor still counts. The weights integrate the polynomial through those nodes against
the steps of the forward curve, so the curve may be as fine as it likes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jtsou._inputs.curves.curve import Curve
from jtsou._inputs.curves.edges import Edges, cut_at
from jtsou._inputs.dates import DAY, DAYS_A_YEAR, dates_of
from jtsou._plumbing.backend import float_dtype, is_traced, known, numpy_for
from jtsou._plumbing.checks import common_shape
from jtsou._pricing.options import ends_of

NODES = 16
"""In each piece. They give a forward to about 1e-7, also after a spike of 3 in its logarithm."""

_GRADING = 4.0  # the nodes crowd on the scale 1/(this·λ)
_TRACED_DECAY = 30.0  # λ times a piece's length, if λ is traced: a month of spikes that last a day
_YEAR = DAYS_A_YEAR * (DAY / np.timedelta64(1, "us"))  # in the floats of `Edges`


class DeliveryRule(NamedTuple):
    """A rule for a part of each period on some dates, as arrays (nodes, dates, periods)."""

    dates: np.ndarray  # the number of each one's time, without the axis of nodes
    ahead: Array  # from that time to each node
    shares: Array  # of the period's length
    weights: Array  # those, times today's forward price
    loadings: list[Array]  # of each factor


class DeliveryRules(NamedTuple):
    """The two rules that add up to a period's forward."""

    to_come: DeliveryRule  # on every date, for what is still to be delivered
    past: DeliveryRule  # for what is delivered between one date and the next
    counted: np.ndarray  # (times, periods): how many rows of `past` lie before each time
    shape: tuple[int, ...]  # of the periods, as they were given
    period_in_words: Callable[[int], str]


def _on_one_axis(axis: Edges, curve: Curve, span: np.ndarray, name: str) -> tuple[np.ndarray, Any]:
    """A curve's edges as the floats of another's, as far as the span; and the values between."""
    own = curve._edges
    if (own.kind == "numbers") != (axis.kind == "numbers"):
        raise ValueError(f"{name} and forwards must both be of numbers, or both of dates")
    ends = span if axis.kind == "numbers" else own.points_of("delivery", axis.dates(span))
    own.require_inside(
        f"the delivery for {name}", ends, own.slack(span.astype(float_dtype())), True
    )
    points, places = own.covering(ends)
    points = points if axis.kind == "numbers" else axis.points_of("edges", own.dates(points))
    return np.maximum.accumulate(points), known(curve.values)[places]


def _step_of(edges: np.ndarray, points: np.ndarray, side: Any = "right") -> np.ndarray:
    return edges[1:-1].searchsorted(points, side)


def _weights(spans: np.ndarray, grading: np.ndarray, edges: np.ndarray, values: Any) -> Any:
    """The weights (n, nodes) for the mean of a function times a curve, over spans (n, 2)."""
    begin, end = spans.T
    nodes, plain = legendre.leggauss(NODES)
    first = _step_of(edges, begin)
    count = np.max(_step_of(edges, end, "left") - first, initial=0) + 1
    steps = np.minimum(first[:, None] + np.arange(count), len(edges) - 2)
    shares = (edges[steps[:, 1:]] - begin[:, None]) / np.where(end > begin, end - begin, np.inf)[
        :, None
    ]
    shares = np.where((end > begin)[:, None] & (np.diff(steps) > 0), np.clip(shares, 0, 1), 1)
    x = 2 * np.log1p(shares * np.expm1(grading)[:, None]) / grading[:, None] - 1
    integrals = legendre.legint(np.linalg.inv(legendre.legvander(nodes, NODES - 1)), lbnd=-1)
    so_far = (
        legendre.legvander(np.pad(x, ((0, 0), (1, 1)), constant_values=(-1, 1)), NODES) @ integrals
    )
    slopes = np.exp(grading[:, None] * (nodes + 1) / 2)
    each = np.diff(so_far, axis=1) * (slopes / (slopes @ plain)[:, None])[:, None]
    return (each.astype(float_dtype()) * values[steps][..., None]).sum(1)


def delivery_rules(
    times: Any, delivery: Any, curve: Curve, loadings: Sequence[Any], fastest: float | None
) -> DeliveryRules:
    """The rules for the arguments of `prices`. `fastest` is the largest λ, or None if traced."""
    axis, given = curve._edges, ends_of(delivery)
    if is_traced(times, given):
        raise ValueError(f"times and delivery must be concrete, got {times} and {delivery}")
    now = axis.points_of("times", times)
    ends = {k: axis.points_of(k, x) for k, x in given.items()}
    shape, unit = common_shape(**ends), 1 if dates_of(times) is None else _YEAR
    periods = np.stack([np.broadcast_to(x, shape).ravel() for x in ends.values()], 1)
    slack = 0 if unit > 1 else 4 * np.finfo(np.float32).eps * np.abs(now[0])
    if (
        not periods.size
        or (wrong := ~((now[0] - slack <= periods[:, 0]) & (periods[:, 0] <= periods[:, 1]))).any()
    ):
        got = "none" if not periods.size else " up to ".join(map(axis.in_words, periods[wrong][0]))
        raise ValueError(f"delivery must have times[0] ≤ first ≤ last, got {got}")
    span = np.array([periods.min(), periods.max()])
    forwards = _on_one_axis(axis, curve, span, "forwards")
    steps = [
        _on_one_axis(axis, w, span, "loadings") if isinstance(w, Curve) else (span, known(w)[None])
        for w in loadings
    ]
    pieces = cut_at(
        periods,
        np.unique(np.concatenate([x[1:-1] for x, _ in steps])),
        axis.slack(periods.astype(float_dtype())),
    )
    middles = (pieces[:, :-1] + pieces[:, 1:]) / 2
    middles = np.maximum.accumulate(np.where(np.diff(pieces) > 0, middles, middles[:, :1]), 1)
    of_pieces = [values[_step_of(edges, middles)].T for edges, values in steps]

    def rule(dates: np.ndarray, stop: np.ndarray) -> DeliveryRule:
        """The rule for the part of each period from these dates up to `stop`."""
        begin = now[dates]
        edges = np.clip(pieces.T[:, None], begin, np.maximum(stop, begin))
        spans = np.stack([edges[:-1], edges[1:]], -1)
        is_point = periods[:, 0] == periods[:, 1]
        shares = np.diff(edges, axis=0) / np.where(is_point, 1, periods[:, 1] - periods[:, 0])
        shares[0] += is_point & (begin <= periods[:, 0]) & (periods[:, 0] < stop)
        spans = np.where(shares[..., None] > 0, spans, span[0])
        distinct, places = np.unique(spans.reshape(-1, 2), axis=0, return_inverse=True)
        lengths = np.diff(distinct)[:, 0]
        decays = (
            fastest * lengths / unit
            if fastest is not None
            else np.full(len(lengths), _TRACED_DECAY)
        )
        grading, nodes = np.log(2 + _GRADING * decays), (legendre.leggauss(NODES)[0] + 1) / 2
        moments = (
            distinct[:, :1]
            + lengths[:, None] * np.expm1(np.outer(grading, nodes)) / np.expm1(grading)[:, None]
        )

        def by_node(x: Any, scale: Any = None) -> Any:
            x = x[places.reshape(shares.shape)].transpose(0, 3, 1, 2)
            x = x if scale is None else x * scale[:, None].astype(x.dtype)
            return x.reshape(-1, *dates.shape)

        plain = _weights(distinct, grading, span, np.ones(1, float_dtype()))
        ahead = (np.maximum(by_node(moments) - begin, 0) / unit).astype(float_dtype())
        own = [numpy_for(w).repeat(w, NODES, 0)[:, None] for w in of_pieces]
        return DeliveryRule(
            dates,
            ahead,
            by_node(plain, shares),
            by_node(_weights(distinct, grading, *forwards), shares),
            own,
        )

    every = np.broadcast_to(np.arange(len(now))[:, None], (len(now), len(periods)))
    first, last = (np.maximum(now.searchsorted(x, "right") - 1, 0) for x in periods.T)
    rows = np.arange((last - first).max() + 1)[:, None]
    dates = np.minimum(first + rows, len(now) - 1)
    stop = np.where(first + rows < len(now) - 1, now.take(dates + 1, mode="clip"), -np.inf)
    return DeliveryRules(
        rule(every, np.full(every.shape, np.inf)),
        rule(dates, stop),
        np.clip(every - first, 0, len(rows)),
        shape,
        lambda index: f"the delivery from {axis.in_words(periods[index, 0])}",
    )
