"""What tables of the air and of the wind share: heights, and levels at which a value is missing."""

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.io.readers.names import ALTITUDE, GEOPOTENTIAL_HEIGHT
from jaxflight.io.readers.table import Table, warn

_EARTH_RADIUS = 6_356_766.0  # m, with which the US Standard Atmosphere of 1976 defines geopotential height


def find_height(table: Table) -> int | None:
    geometric = table.find(ALTITUDE)
    return table.find(GEOPOTENTIAL_HEIGHT) if geometric is None else geometric


def read_altitude(table: Table, index: int) -> np.ndarray:
    """The column as geometric height, with NaN where it is missing."""
    if index != table.find(GEOPOTENTIAL_HEIGHT):
        return table.values(index, ALTITUDE, gaps=True)
    height = table.values(
        index, GEOPOTENTIAL_HEIGHT._replace(aliases=GEOPOTENTIAL_HEIGHT.aliases + ("altitude",)), gaps=True
    )
    table.require(~(height >= _EARTH_RADIUS), index, "which is too large for a geopotential height.")
    return _EARTH_RADIUS * height / (_EARTH_RADIUS - height)


def complete_rows(table: Table, what: str, *columns: np.ndarray) -> np.ndarray:
    """The rows at which no column has a gap. Gaps are the rule in a sounding, and worth a warning elsewhere."""
    complete = ~np.isnan(columns).any(axis=0)
    if not complete.any():
        raise InputError(f"{table.path}: no row has both a height and {what}.")
    is_sounding = any(heading.name == "hght" for heading in table.headings)
    if not complete.all() and not is_sounding:
        line, count = table.lines[np.argmin(complete)], np.sum(~complete)
        warn(f"{table.path}, line {line}: the height or {what} is missing. Such rows are skipped ({count} in all).")
    return np.flatnonzero(complete)
