"""What a fit returns."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jtsou._calibration.coordinates import build_model, names_of
from jtsou._calibration.gaussian import gaussian_log_likelihood
from jtsou._calibration.plots import plot_fit
from jtsou._calibration.steps import Steps
from jtsou._levy.measure import Kind
from jtsou._plumbing.checks import as_scalar, require
from jtsou._processes.models import Model

_VAGUE = {"alpha": 0.35, "p": 0.35, "beta": 0.6}
"""Standard errors, relative ones but for α's, from which a parameter is barely identified."""


def _static(**options: Any) -> Any:
    return field(metadata={"static": True}, **options)


class _Printed(str):
    """Text that was printed already, so that a prompt or a notebook need not show it again."""

    def __repr__(self) -> str:
        return ""


def by_name(
    kind: Kind, bilateral: bool, free: np.ndarray, parameters: Array, errors: Array, limits: Array
) -> dict[str, Any]:
    """The fields of a result that come from vectors with one place for each parameter."""
    places = names_of(bilateral).items()
    return {
        "model": build_model(kind, parameters, bilateral),
        "params": {name: parameters[i] for name, i in places},
        "stderr": {name: errors[i] if free[i] else jnp.zeros(()) for name, i in places},
        "_at_limit": {name: limits[i] for name, i in places},
        "_free": tuple(name for name, i in places if free[i]),
    }


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class FitResult:
    """The outcome of `fit` or `fit_cumulants`. It is a pytree, so `vmap` returns a batch of them.

    Attributes:
        model: the fitted model.
        params: its parameters by name: lam, alpha, p, c and beta (or c_pos, beta_pos, c_neg and
            beta_neg), and b.
        stderr: their standard errors. A fixed parameter has 0, and one that has no honest error
            bar has NaN; `notes` then says why.
        converged: whether the search ended at an optimum inside the parameters' ranges.
        loss: what was minimised: minus the log-likelihood, or half the weighted sum of squares.
        log_likelihood: `jtsou.log_likelihood` of the data under `model`.
        method: the estimator that gave the result.
    """

    model: Model
    params: dict[str, Array]
    stderr: dict[str, Array]
    converged: Array
    loss: Array
    log_likelihood: Array
    _at_limit: dict[str, Array]
    _steps: Steps | None
    method: str = _static()
    _free: tuple[str, ...] = _static()
    _dated: bool = _static(default=False)
    _remarks: tuple[str, ...] = _static(default=())

    @property
    def aic(self) -> Array:
        """Akaike's information criterion; lower is better."""
        return 2 * len(self._free) - 2 * self.log_likelihood

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Normal intervals by name; in the logarithm for the parameters that must be positive."""
        require("level", as_scalar("level", level), lambda x: (x > 0) & (x < 1), "in (0, 1)")

        def interval(name: str) -> tuple[Array, Array]:
            value, reach = self.params[name], ndtri((1 + level) / 2) * self.stderr[name]
            if name in ("alpha", "b"):
                return value - reach, value + reach
            return value * jnp.exp(-reach / value), value * jnp.exp(reach / value)

        return {name: interval(name) for name in self.params}

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before trusting a single fit, in plain words."""
        notes, vague = list(self._remarks), []
        for name in self._free:
            if self._at_limit[name]:
                notes.append(
                    f"{name} ran to the end of its range, so it has no error bar and the "
                    f"others take it as given; use fixed={{{name!r}: {self.params[name]:.3g}}}."
                )
            unit = 1 if name in ("alpha", "b") else self.params[name]
            if self.stderr[name] > _VAGUE.get(name.split("_")[0], np.inf) * unit:
                vague.append(name)
        if vague:
            best = next((name for name in ("p", "alpha") if name in self._free), vague[0])
            notes.append(
                f"Barely identified: {', '.join(vague)}. The data say little about alpha, p and "
                f"beta apart, and the intervals are rough; fix {best}, as in "
                f"fixed={{{best!r}: 1.0}}."
            )
        if not self.converged and not any(self._at_limit.values()):
            notes.append("The search did not end at an optimum; try a starting model, or fix p.")
        return tuple(notes)

    def __str__(self) -> str:
        if jnp.ndim(self.loss):
            return f"FitResult: a batch of shape {self.loss.shape}, by {self.method}"
        sides = "bilateral" if "c_pos" in self.params else "one-sided"
        state = "converged" if self.converged else "not converged"
        lines = [f"{type(self.model).__name__}, {sides}, by {self.method}: {state}"]
        if self._steps is not None:
            unit = "years of 365.25 days" if self._dated else "the unit of the times given"
            lines.append(f"{len(self._steps.dt) + 1} observations; time in {unit}")
        lines += ["", f"{'':10}{'estimate':>12}{'std. error':>12}{'95% interval':>26}"]
        for name in sorted(self.params, key=_ORDER.index):
            low, high = self.confidence_intervals()[name]
            row = f"{name:10}{self.params[name]:12.5g}"
            if np.isnan(self.stderr[name]) or name not in self._free:
                lines.append(row + f"{'none' if name in self._free else 'fixed':>12}")
            else:
                lines.append(row + f"{self.stderr[name]:12.3g}{low:13.4g}{high:13.4g}")
        if self._steps is not None:
            gaussian = gaussian_log_likelihood(self._steps)
            lines += [
                "",
                f"{'':12}{'log-likelihood':>16}{'AIC':>12}",
                f"{'this model':12}{self.log_likelihood:16.1f}{self.aic:12.1f}",
                f"{'Gaussian OU':12}{gaussian:16.1f}{6 - 2 * gaussian:12.1f}",
            ]
        return "\n".join(lines + ["\n" + textwrap.fill(note, 80) for note in self.notes])

    __repr__ = __str__

    def summary(self) -> str:
        """Print the estimates, the log-likelihood and AIC beside a Gaussian OU's, and the notes.

        The text is returned too; `str(result)` gives it without printing.
        """
        text = _Printed(self)
        print(text)
        return text

    def plot(self) -> Any:
        """A matplotlib figure: the data in simulated bands, the innovations' density, a QQ plot."""
        if self._steps is None or jnp.ndim(self.loss):
            raise ValueError("plot needs the fit of one series")
        return plot_fit(self.model, self._steps, self._dated)


_ORDER = ("lam", "alpha", "p", "c", "beta", "c_pos", "beta_pos", "c_neg", "beta_neg", "b")
