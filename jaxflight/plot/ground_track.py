"""The ground track of a flight, on a map that suits its length."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxflight.io.impact_trace import impact_trace
from jaxflight.io.track import Track, cut_at_date_line, wrapped
from jaxflight.plot import style
from jaxflight.plot.histories import BAND_OPACITY, draw_by_phase, phase_colour, phase_dashes
from jaxflight.plot.sampling import coarse_rows
from jaxflight.plot.scales import Scale, format_number
from jaxflight.plot.style import GREY
from jaxflight.uncertainties.ellipse import Map, vertical

_LOCAL_ANGLE = math.radians(0.5)  # A track within this angle of its start is drawn in metres.
_GLOBAL_SPAN = 300  # A track over this many degrees of longitude is drawn on the whole globe.
# A regional map is this much wider than it is high, and this much larger than its track.
_ASPECT = 1.25
_ROOM = 1.15
_LEAST_SQUEEZE = 0.05  # a floor on cos(latitude), for a map near a pole
_WIDE_MAP = 60  # degrees, past which the ticks fall on multiples of 30 or 60

# Where each row of a track lies in a panel, across and up.
Points = tuple[np.ndarray, np.ndarray]


def draw_ground_track(axes: Axes, track: Track) -> None:
    """Draw a track in metres if it is short, on a map that runs on across the date line if longer, or on the globe."""
    latitude = track.values["latitude"]
    longitude = track.values["longitude"]
    if not np.isfinite([latitude, longitude]).all():
        style.blank(axes, "No ground track")
        return
    trace = impact_trace(track)
    up = vertical(latitude, longitude)
    is_local = (up @ up[0]).min() > math.cos(_LOCAL_ANGLE) and not trace
    points = _draw_in_metres(axes, track, up) if is_local else _draw_in_degrees(axes, track, trace)
    _mark_ends(axes, track, *points)


def _draw_in_metres(axes: Axes, track: Track, up: np.ndarray) -> Points:
    ground = track.values["position"] - track.values["altitude"][:, None] * up
    # Only its north, east and up axes are used, which do not depend on the planet's size.
    start = Map(track.values["latitude"][0], track.values["longitude"][0], radius=1, flattening=0)
    north, east, _ = start.axes @ (ground - ground[0]).T
    scale = Scale.of("m", north, east)
    x = scale(east)
    y = scale(north)
    draw_by_phase(axes, track, x, y)
    axes.update_datalim(scale([(-1, -1), (1, 1)]))  # A vertical flight would show only rounding errors.
    axes.set(xlabel=scale.label("East of the start"), ylabel=scale.label("North of the start"))
    axes.set_aspect(1, "datalim")
    return x, y


def _draw_in_degrees(axes: Axes, track: Track, trace: list[np.ndarray]) -> Points:
    """The pieces of the impact point's `trace` are in degrees too, and the map is large enough to hold them."""
    longitude = np.degrees(track.unwrapped("longitude"))
    latitude = np.degrees(track.values["latitude"])
    unwrapped_trace = [_unwrapped_from(longitude[0], piece) for piece in trace]
    everything = np.vstack([np.column_stack([longitude, latitude]), *unwrapped_trace])
    axes.set(xlabel="Longitude (deg)", ylabel="Latitude (deg)")
    if np.ptp(everything[:, 0]) < _GLOBAL_SPAN:
        draw_by_phase(axes, track, longitude, latitude)
        _draw_impact_trace(axes, unwrapped_trace)
        _frame_region(axes, *everything.T)
    else:
        longitude = wrapped(longitude)
        _draw_on_globe(axes, track, longitude, latitude)
        _draw_impact_trace(axes, [part for piece in trace for part in cut_at_date_line(piece)])
    return longitude, latitude


def _unwrapped_from(first_longitude: float, points: np.ndarray) -> np.ndarray:
    longitude = np.unwrap([first_longitude, *points[:, 0]], period=360)[1:]
    return np.column_stack([longitude, points[:, 1]])


def _draw_impact_trace(axes: Axes, pieces: list[np.ndarray]) -> None:
    if pieces:
        axes.plot(*_with_gaps(pieces).T, color="black", linewidth=1, linestyle=":", label="impact point")


def _with_gaps(pieces: list[np.ndarray]) -> np.ndarray:
    """Join the pieces of a line, with a row of NaN after each, at which Matplotlib breaks it."""
    return np.vstack([np.vstack([points, [np.nan, np.nan]]) for points in pieces])


def _frame_region(axes: Axes, longitude: np.ndarray, latitude: np.ndarray) -> None:
    """Set the limits of a map so that it is true to scale at its middle latitude, as far as the poles allow."""
    middle_longitude = (longitude.min() + longitude.max()) / 2
    middle_latitude = (latitude.min() + latitude.max()) / 2
    # A degree of longitude is shorter than one of latitude by this factor.
    squeeze = max(math.cos(math.radians(middle_latitude)), _LEAST_SQUEEZE)
    needed_width = max(np.ptp(longitude), np.ptp(latitude) * _ASPECT / squeeze)
    width = min(_ROOM * needed_width, 360)
    height = max(width * squeeze / _ASPECT, _ROOM * np.ptp(latitude))
    axes.set_xlim(middle_longitude - width / 2, middle_longitude + width / 2)
    axes.set_ylim(max(middle_latitude - height / 2, -90), min(middle_latitude + height / 2, 90))

    steps = (1, 2, 3, 6, 10) if width > _WIDE_MAP else style.ROUND_STEPS
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=steps))
    axes.xaxis.set_major_formatter(FuncFormatter(_format_longitude))


def _format_longitude(degrees: float, position: int | None) -> str:
    return format_number(wrapped(round(degrees, 6)), 7)


def _draw_on_globe(axes: Axes, track: Track, longitude: np.ndarray, latitude: np.ndarray) -> None:
    for phase, rows in enumerate(track.stretches()):
        colour = phase_colour(phase)
        if coarse_rows(track, rows):
            axes.axhspan(latitude[rows].min(), latitude[rows].max(), color=colour, alpha=BAND_OPACITY)
            continue
        passes = cut_at_date_line(np.column_stack([longitude[rows], latitude[rows]]))
        # Hundreds of passes would merge into one block at the usual width.
        width = max(0.1, min(1.1, 25 / len(passes)))
        axes.plot(*_with_gaps(passes).T, linewidth=width, color=colour, linestyle=phase_dashes(track, phase))
    axes.set(xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 90), yticks=range(-90, 91, 30))


def _mark_ends(axes: Axes, track: Track, x: np.ndarray, y: np.ndarray) -> None:
    """Mark where each released body lands, and where the vehicle starts and ends."""
    for phase, rows in enumerate(track.stretches()):
        if track.is_body(phase):
            axes.plot(x[rows][-1], y[rows][-1], "x", color=phase_colour(phase), clip_on=False)
    for row, marker, label in [(0, "o", "start"), (track.vehicle_row_count - 1, "X", "end")]:
        axes.plot(x[row], y[row], marker, color=GREY, markersize=6, markeredgewidth=0, label=label, clip_on=False)
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        fontsize=8,
        labelcolor=GREY,
        borderaxespad=0,
        borderpad=0,
        handletextpad=0,
        columnspacing=0.5,
    )
