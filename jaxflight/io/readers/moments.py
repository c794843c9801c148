"""This module reads the key `time`, and finds where it falls among the dates of a weather file. Dates are in UTC."""

import contextlib
import datetime
import os
from typing import NamedTuple

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.io.units import quoted

DateTime = str | datetime.datetime | np.datetime64

HOUR = np.timedelta64(1, "h")
_HALF_SECOND = np.timedelta64(500, "ms")
LONGEST_GAP = 12.0  # hours between two times, over which the weather is still interpolated


class Weights(NamedTuple):
    """The one or two points of an axis between which to interpolate, and the weight of each."""

    indices: list[int]
    weights: list[float]


def weigh_offsets(offsets: np.ndarray) -> Weights | None:
    """Weigh the nearest point on either side, from the offset of each from the target. A side with none gives None."""
    below = np.where(offsets <= 0, offsets, -np.inf)
    above = np.where(offsets >= 0, offsets, np.inf)
    low = int(below.argmax())
    high = int(above.argmin())
    if not np.isfinite([below[low], above[high]]).all():
        return None
    if offsets[low] == 0:
        return Weights([low], [1.0])
    share = -offsets[low] / (offsets[high] - offsets[low])
    return Weights([low, high], [1 - share, share])


def weigh_dates(dates: np.ndarray, time: DateTime | None, path: str | os.PathLike) -> Weights:
    """Weigh the dates on either side of `time`. Of equal dates, the first is taken."""
    moment = choose_moment(dates, time, path)
    hours = (dates - moment) / HOUR
    around = weigh_offsets(hours)
    if around is None or np.ptp(hours[around.indices]) > LONGEST_GAP:
        raise uncovered_error(dates, moment, path)
    return around


def choose_moment(dates: np.ndarray, time: DateTime | None, path: str | os.PathLike) -> np.datetime64:
    """Give the moment that `time` names. It may be left out only if all the `dates` are the same."""
    if time is not None:
        return parse_moment(time, path)
    if dates.min() != dates.max():
        example = format_date(dates.min())
        raise InputError(f'{_describe_dates(dates, path)}. Choose with time, as in time = "{example} UTC".')
    return dates[0]


def uncovered_error(dates: np.ndarray, moment: np.datetime64, path: str | os.PathLike) -> InputError:
    """Make the error for a moment that lies outside a file's dates, or in a gap between them."""
    coverage = _describe_dates(dates, path)
    if not dates.min() < moment < dates.max():
        return InputError(f"{coverage}, and time is {format_date(moment)}.")
    before = format_date(dates[dates < moment].max())
    after = format_date(dates[dates > moment].min())
    return InputError(f"{coverage}, but has nothing between {before} and {after}. Choose another time.")


def _describe_dates(dates: np.ndarray, path: str | os.PathLike) -> str:
    first = format_date(dates.min())
    last = format_date(dates.max())
    return f"{path} holds only {first} UTC" if first == last else f"{path} covers {first} to {last} UTC"


def format_date(date: np.datetime64) -> str:
    """Spell a date to the minute, or to the second if it lies between two minutes."""
    return str(date.astype("datetime64[s]")).replace("T", " ").removesuffix(":00")


def round_dates(dates: np.ndarray) -> np.ndarray:
    """Round dates to the second. As a count of days, 13:00 may have been stored as 12:59:59.99999."""
    return (dates + _HALF_SECOND).astype("datetime64[s]")


def parse_moment(time: object, path: str | os.PathLike) -> np.datetime64:
    """Convert the key `time` to UTC, which it is in if it has no offset. A date alone names no hour, and is refused."""
    if isinstance(time, np.datetime64) and not np.isnat(time):
        return time.astype("datetime64[s]")
    moment = parse_date_and_hour(time) if isinstance(time, str) else time
    if not isinstance(moment, datetime.datetime):
        raise InputError(
            f'{path}: time = {quoted(time)} is no date with its hour. Write it as "2023-10-12 13:00", in UTC.'
        )
    return to_utc(moment).astype("datetime64[s]")


def parse_date_and_hour(text: str) -> datetime.datetime | None:
    """Read a text such as "2023-10-12 13:00", which may end in "UTC" or in an offset. Any other gives None."""
    text = text.strip().upper()
    local_text = text.removesuffix("UTC").strip()
    if len(local_text) > len("2023-10-12"):
        with contextlib.suppress(ValueError):
            moment = datetime.datetime.fromisoformat(local_text)
            is_called_utc = local_text != text and moment.tzinfo is None
            return moment.replace(tzinfo=datetime.UTC) if is_called_utc else moment
    return None


def to_utc(moment: datetime.datetime, default_offset: datetime.timedelta = datetime.timedelta()) -> np.datetime64:
    """Convert a moment to UTC. One that states no offset from UTC has the `default_offset`."""
    offset = moment.utcoffset()
    return np.datetime64(moment.replace(tzinfo=None)) - np.timedelta64(default_offset if offset is None else offset)


def lacks_zone(time: DateTime | None) -> bool:
    """Say whether the key `time` is given with neither "UTC" nor an offset, so that it may be meant as a local time."""
    moment = parse_date_and_hour(time) if isinstance(time, str) else time
    return isinstance(moment, datetime.datetime) and moment.tzinfo is None
