"""The clock of a fitted series, on which later times are read."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from jtsou._calibration.series import Series
from jtsou._plumbing.backend import is_traced
from jtsou._plumbing.checks import as_floats, require_finite
from jtsou._processes.dates import DAY, DAYS_A_YEAR, Dates, as_column, dates_of, in_words, in_years

_MICROSECONDS_A_YEAR = DAYS_A_YEAR * 86_400e6


class Instants(NamedTuple):
    """Times on a clock."""

    times: np.ndarray
    local: np.ndarray | None  # the local dates, if there are dates

    def label(self, index: int) -> str:
        """One of them, in the user's terms."""
        return in_words((self.times if self.local is None else self.local)[index])


class Clock(NamedTuple):
    """It holds Python numbers, so it stays exact in float32 and known under `jit`."""

    first: float
    last: float
    counts: bool = False  # whether the times were 0, 1, 2, ...
    origin: int | None = None  # the date of time 0, in microseconds since 1970
    whole_days: bool = False  # see `Dates.elapsed`
    zone: datetime.tzinfo | None = None

    def at(self, dates: Dates) -> Instants:
        """Dates as times."""
        if self.zone is not None and dates.zone is None and not self.whole_days:
            raise ValueError(
                f"times must have a time zone, as the fitted series had {self.zone}; got "
                f"{in_words(dates.local.ravel()[0])}"
            )
        # A fixed offset says nothing of summer time, so the dates' own local times serve then.
        has_rules = self.zone is not None and self.zone.utcoffset(None) is None
        if (has_rules or self.zone == datetime.UTC) and dates.zone not in (None, self.zone):
            dates = dates._replace(local=self._local(dates.universal))
        elapsed = dates.local if self.whole_days or self.zone is None else dates.universal
        since = (elapsed - np.datetime64(self.origin, "us")) / DAY / DAYS_A_YEAR  # type: ignore[call-overload]
        return Instants(since, dates.local)

    def _local(self, universal: np.ndarray) -> np.ndarray:
        moments = (x.replace(tzinfo=datetime.UTC) for x in universal.ravel().tolist())
        local = [x.astimezone(self.zone).replace(tzinfo=None) for x in moments]
        return np.array(local, universal.dtype).reshape(universal.shape)

    def _require_kind(self, dates: Dates | None, times: Any) -> None:
        if (dates is None) != (self.origin is None):
            kind = "numbers" if self.origin is None else "dates"
            shown = times if dates is None else dates.local
            raise ValueError(f"times must be {kind}, as those of the fit are; got {shown!r}")

    def of_series(self, series: Series) -> Instants:
        """The times of another series."""
        self._require_kind(series.dates, series.times)
        return self.read(series.times) if series.dates is None else self.at(series.dates)

    def read(self, times: Any) -> Instants:
        """Check the user's times, which must be of the kind that the fit had."""
        if is_traced(times):
            raise ValueError(f"times must be concrete, got {times!r}")
        dates = dates_of(times)
        self._require_kind(dates, times)
        if dates is not None:
            instants = self.at(dates)
        else:
            as_floats("times", times := in_years("times", as_column(times)))
            instants = Instants(np.asarray(times, float), None)
        require_finite("times", instants.times)
        return instants

    def instants(self, times: np.ndarray) -> Instants:
        """The inverse of `at`, to the second."""
        if self.origin is None:
            return Instants(times, None)
        seconds = np.round(times * _MICROSECONDS_A_YEAR / 1e6).astype("timedelta64[s]")
        dates = np.datetime64(self.origin, "us") + seconds
        return Instants(times, dates if self.whole_days or not self.zone else self._local(dates))


def clock_of(series: Series) -> tuple[Clock, Instants] | tuple[None, None]:
    """The clock of a series, and its times on it; unless those are traced."""
    if is_traced(series.times):
        return None, None
    times, dates = np.asarray(series.times, float), series.dates
    counts = bool((times == np.arange(len(times))).all())
    clock = Clock(float(times[0]), float(times[-1]), counts)
    if dates is None:
        return clock, Instants(times, None)
    origin = int(dates.elapsed[0].astype(np.int64))
    clock = Clock(clock.first, clock.last, False, origin, dates.whole_days, dates.zone)
    return clock, Instants(times, dates.local)
