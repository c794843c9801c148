"""This module finds the dates for which the values of a NetCDF variable hold.

A forecast has three kinds of time. Its reference time is when the run of the model starts, a step is the time since
then, and their sum is the valid time, for which a value holds. A file may give any two, and may hold several runs.
"""

import os
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.io.readers.moments import DateTime, round_dates, weigh_dates
from jaxflight.io.readers.names import squash

if TYPE_CHECKING:
    import xarray

# This matches the start of a squashed name, as in reftime1, initial_time0 and forecast_reference_time.
_REFERENCE_NAME = re.compile(r"ref|forecastref|init|run|base|issue|analysis")


class TimeWeight(NamedTuple):
    """One of the times between which to interpolate: its index along each dimension of time, and its weight."""

    indices: dict[str, int]
    weight: float


def weigh_times(variable: "xarray.DataArray", time: DateTime | None, path: str | os.PathLike) -> list[TimeWeight]:
    """Weigh the valid times on either side of `time`."""
    indices_by_date = index_dates(variable, path)
    dates = np.array(list(indices_by_date))
    around = weigh_dates(dates, time, path)
    return [TimeWeight(indices_by_date[dates[index]], weight) for index, weight in zip(*around, strict=True)]


def index_dates(variable: "xarray.DataArray", path: str | os.PathLike) -> dict[np.datetime64, dict[str, int]]:
    """Give each valid time with its index along each dimension of time. Of several runs, the latest is taken."""
    valid, reference = _find_dates(variable, path)
    dates = valid.to_numpy().ravel()
    order = np.arange(dates.size)[::-1]
    if reference is not None and set(reference.dims) <= set(valid.dims):
        starts = reference.broadcast_like(valid).transpose(*valid.dims).to_numpy().ravel()
        order = np.argsort(starts, kind="stable")[::-1]
    order = order[~np.isnat(dates[order])]  # A short run is padded to the length of the longest.
    if not len(order):
        raise InputError(f"{path} needs an axis of dates, and has none.")

    distinct_dates, first_places = np.unique(round_dates(dates[order]), return_index=True)
    dimensions = list(map(str, valid.dims))
    indices_by_date = {}
    for date, index in zip(distinct_dates, order[first_places], strict=True):
        position = np.unravel_index(index, valid.shape)
        indices_by_date[date] = dict(zip(dimensions, map(int, position), strict=True))
    return indices_by_date


def _find_dates(
    variable: "xarray.DataArray", path: str | os.PathLike
) -> tuple["xarray.DataArray", "xarray.DataArray | None"]:
    """Give the variable's valid times, and its reference times if it has any."""
    coordinates = [variable[name] for name in variable.coords]
    dates = sorted((coordinate for coordinate in coordinates if coordinate.dtype.kind == "M"), key=_rank_as_valid_time)
    if not dates:
        raise InputError(f"{path} needs an axis of dates, and has none.")
    best = dates[0]
    steps = [coordinate for coordinate in coordinates if coordinate.dtype.kind == "m"]
    for step in sorted(steps, key=lambda step: -step.size):
        # Dates that stay the same along the axis of the steps are the starts of runs, whatever their name.
        if _is_reference(best) or (step.size > 1 and not set(step.dims) <= set(best.dims)):
            return best + step, best
    return best, next((date for date in dates[1:] if _is_reference(date) or date.name == "time"), None)


def _rank_as_valid_time(date: "xarray.DataArray") -> tuple[bool, bool, int, bool]:
    """Rank a coordinate of dates. The likeliest to hold the valid times comes first."""
    name = squash(str(date.name))
    return not name.startswith("valid"), _is_reference(date), -date.size, not name.startswith("time")


def _is_reference(date: "xarray.DataArray") -> bool:
    names = (date.name, date.attrs.get("standard_name"), date.attrs.get("long_name"))
    is_named_valid = squash(str(date.name)).startswith("valid")
    return not is_named_valid and any(_REFERENCE_NAME.match(squash(str(name))) for name in names)
