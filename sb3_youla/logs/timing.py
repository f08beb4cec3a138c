"""Time stamps as seconds, and the sample time, jitter and gaps that they show."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from sb3_youla.common.deferred import pd
from youla_envs.checks import Array

DAY = 86_400.0
_DATE_AND_TIME = re.compile(r"(\d+)([-./])\d+\2(\d+)([T /_]+)\d+:\d+(:\d+)?(\.\d+)?( ?[AP]M)?( ?)(Z|[+-]\d\d:?\d\d)?")
_TWO_FIELDS = r"(\d+):([0-5]\d(?:[.,]\d+)?)"


class Sampling(NamedTuple):
    """The sample time of a log.

    `breaks` are rows that do not come one sample after the last. `jitter` and `doubt` are shares of `dt`.
    """

    dt: float
    breaks: Array
    jitter: float
    doubt: float


def stamps_as_seconds(stamps: pd.Series) -> Array:
    """Turn time stamps into seconds since the first.

    What is no date or time gives NaN. Of day first and month first, the shorter log wins.
    """
    if pd.api.types.is_timedelta64_dtype(stamps):
        return stamps.dt.total_seconds().to_numpy(float)
    if pd.api.types.is_datetime64_any_dtype(stamps):
        return _since_first(stamps)
    text = stamps.astype("string").str.strip().str.replace(",", ".", regex=False).str.removesuffix(" UTC")
    known = text.dropna()
    if not len(known):
        return np.full(len(text), np.nan)
    if has_two_fields(known):
        return _from_two_fields(text)
    has_date = ":" not in known.iloc[0][:3]
    text = text if has_date else "2000-01-01 " + text
    readings = [_parsed(text, "ISO8601")]
    if np.isnan(readings[0]).mean() > 0.5:
        readings += [_parsed(text, form) for form in _forms(text.dropna().iloc[0])]
    seconds = min(readings, key=lambda found: (np.isnan(found).sum(), np.abs(np.nan_to_num(found)).max()))
    if not has_date:
        seconds[np.isfinite(seconds)] = np.unwrap(seconds[np.isfinite(seconds)], period=DAY)  # over midnight
    return seconds


def has_two_fields(stamps: pd.Series) -> bool:
    """Tell whether stamps are as in "12:30", which may be hours and minutes, or minutes and seconds."""
    first = stamps.dropna().iloc[:100].astype(str).str.strip()
    return bool(2 * first.str.fullmatch(_TWO_FIELDS).sum() > len(first))


def are_surely_minutes(stamps: pd.Series) -> bool:
    """Tell whether such stamps cannot be times of day, since they pass 24:00 or have a fraction."""
    minutes, seconds = _two_fields(stamps)
    return bool((minutes > 24).any() or (seconds % 1 > 0).any())


def _two_fields(stamps: pd.Series) -> Array:
    fields = stamps.astype("string").str.strip().str.replace(",", ".").str.extract(f"^{_TWO_FIELDS}$")
    return fields.apply(pd.to_numeric).to_numpy(float, na_value=np.nan).T


def _from_two_fields(stamps: pd.Series) -> Array:
    """Read them as hours and minutes, unless they cannot be. Either count may start again at 0."""
    first, second = _two_fields(stamps)
    counts = 60 * first + second
    known = np.isfinite(counts)
    if not are_surely_minutes(stamps):
        counts[known] = 60 * np.unwrap(counts[known], period=DAY / 60)
    elif first[known].max() < 60:
        counts[known] = np.unwrap(counts[known], period=3600)
    return counts - counts[known][0]


def _forms(stamp: str) -> list[str]:
    """List the formats that a stamp such as "03.02.26 11:59:30.5 PM" may have."""
    found = _DATE_AND_TIME.fullmatch(stamp)
    if not found:
        return ["mixed"] if re.search("[A-Za-z]{3}", stamp) else []  # which is slow, but knows the months
    first, mark, last, gap, seconds, fraction, half, space, zone = found.groups("")
    clock = f"{'%I' if half else '%H'}:%M{seconds and ':%S'}{fraction and '.%f'}"
    clock += re.sub("[AP]M", "%p", half) + space + (zone and "%z")
    year = "%Y" if len(last) == 4 else "%y"
    orders = [("%Y", "%m", "%d")] if len(first) == 4 else [("%d", "%m", year), ("%m", "%d", year)]
    return [mark.join(order) + gap + clock for order in orders]


def _parsed(text: pd.Series, form: str) -> Array:
    return _since_first(pd.to_datetime(text, format=form, errors="coerce", utc=True))


def _since_first(stamps: pd.Series) -> Array:
    known = stamps.dropna()
    return (
        (stamps - known.iloc[0]).dt.total_seconds().to_numpy(float, copy=True)
        if len(known)
        else np.full(len(stamps), np.nan)
    )


def sampling_of(t: Array, name: str) -> Sampling:
    """Find the sample time of the log `name`. It raises unless most rows are evenly spaced."""
    steps = np.diff(t)
    mean = (t[-1] - t[0]) / len(steps)
    if np.ptp(t - mean * np.arange(len(t))) < 0.8 * mean:  # one even grid, however much each stamp jitters
        even = np.ones(len(steps), bool)
    else:
        usual = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 0.0
        even = np.abs(steps - usual) < usual / 2
    if even.mean() < 0.75:
        raise ValueError(
            f"{name} is not evenly sampled: in {1 - even.mean():.0%} of its rows the time jumps, stands still or runs "
            "back. If only its stamps are coarse, give the sample time as dt (in the shell, --dt). To resample it and "
            "hold its inputs, name its time column as well."
        )
    dt = float(steps[even].mean())
    breaks = np.flatnonzero(~even) + 1
    jitter = float(steps[even].std()) / dt
    return Sampling(dt, breaks, jitter, 1e-3 + 4 * jitter * np.sqrt(1 + len(breaks)) / even.sum())
