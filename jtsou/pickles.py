"""What a pickle of a law, a model or a fit result holds, and how older ones are read.

A pickle names one function of jtsou, `restore`, and holds NumPy arrays. It thus depends neither on
where a class is defined nor on JAX's own format.
"""

import copyreg
import importlib
import sys
from typing import Any

import jax
import numpy as np

from jtsou._calibration.data.clock import MICROSECONDS_A_YEAR, Clock
from jtsou._calibration.data.quotes import Quotes
from jtsou._calibration.data.seasons import Seasons
from jtsou._calibration.data.steps import Steps
from jtsou._calibration.result.notes import Remarks
from jtsou._calibration.result.option_fit import OptionFit
from jtsou._calibration.result.result import FitResult
from jtsou._laws.rosinski import Discretised
from jtsou._laws.tempered_stable import TemperedStable
from jtsou._mixtures.gga import DGGa, GGa
from jtsou._mixtures.ggsm import GGSM, _Static
from jtsou._mixtures.ibgm import IBGM
from jtsou._mixtures.iga import IGa
from jtsou._plumbing.backend import cast_floats, float_dtype, is_traced, to_device
from jtsou._processes.bns import BNS
from jtsou._processes.factors import Factors, Total
from jtsou._processes.models import OUTS, TSOU, GaussianOU, Integral, Stationary, Transition
from jtsou._processes.monte_carlo import Estimate

__all__ = ["restore"]

_VERSION = 3

_CLASSES: dict[str, Any] = {
    "BNS": BNS,
    "Clock": Clock,
    "DGGa": DGGa,
    "Discretised": Discretised,
    "Estimate": Estimate,
    "Factors": Factors,
    "FitResult": FitResult,
    "GaussianOU": GaussianOU,
    "GGSM": GGSM,
    "GGa": GGa,
    "IBGM": IBGM,
    "IGa": IGa,
    "Integral": Integral,
    "OUTS": OUTS,
    "OptionFit": OptionFit,
    "Quotes": Quotes,
    "Remarks": Remarks,
    "Seasons": Seasons,
    "Static": _Static,
    "Stationary": Stationary,
    "Steps": Steps,
    "TSOU": TSOU,
    "TemperedStable": TemperedStable,
    "Total": Total,
    "Transition": Transition,
}
"""By the names that pickles use, which must never change."""

_NAMES = {cls: name for name, cls in _CLASSES.items()}

_MOVED_SINCE_VERSION_1 = {
    f"jtsou._laws.{name}": f"jtsou._mixtures.{name}" for name in ("gga", "ggsm", "ibgm", "iga")
}
"""Version 1 named each class by its module. The tests load one of each from where it was."""

_NOW_IN_A_FOLDER = {"jtsou._calibration.result": FitResult, "jtsou._calibration.likelihood": Steps}


def _from_version_2(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """A clock held Python's numbers, and a trend its own start. `FitResult` upgrades itself."""
    if name == "Seasons":
        start = fields.pop("start")
        return fields | {"trend": start is not None}
    if name != "Clock":
        return fields
    first, last, origin = (fields.pop(key) for key in ("first", "last", "origin"))
    if origin is not None:
        first, last = origin, origin + round(last * MICROSECONDS_A_YEAR)
    return vars(Clock.between(first, last, dated=origin is not None, **fields))


def _is_stored(value: Any) -> bool:
    return type(value) in _NAMES


def _reduce(value: Any) -> tuple[Any, tuple]:
    def plain(x: Any) -> Any:
        return np.asarray(x) if isinstance(x, jax.Array) and not is_traced(x) else x

    fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
    if not isinstance(value, _Static):
        fields = jax.tree.map(plain, fields, is_leaf=_is_stored)
    return restore, (_VERSION, _NAMES[type(value)], fields)


def restore(version: int, name: str, fields: dict[str, Any]) -> Any:
    """Rebuild a stored object, in JAX's current precision. `pickle` calls this; you need not."""
    if version > _VERSION or name not in _CLASSES:
        raise ValueError(
            f"this {name} was pickled by a later jtsou, in version {version} of the format; "
            f"this one reads versions up to {_VERSION}, so upgrade it"
        )
    cls = _CLASSES[name]
    fields = _from_version_2(name, dict(fields)) if version == 2 else fields
    if cls is not _Static:
        fields = fields if is_traced(fields) else to_device(cast_floats(fields, float_dtype()))
    if issubclass(cls, tuple):
        return cls(**fields)
    value = object.__new__(cls)
    (value.__setstate__ if cls is FitResult else vars(value).update)(fields)
    return value


for _cls in _NAMES:
    copyreg.pickle(_cls, _reduce)
for _old, _new in _MOVED_SINCE_VERSION_1.items():
    sys.modules[_old] = importlib.import_module(_new)
for _old, _cls in _NOW_IN_A_FOLDER.items():
    setattr(sys.modules[_old], _cls.__name__, _cls)
