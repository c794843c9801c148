"""A `Track` holds the rows of a trajectory by phase, for the writers and the pictures.

A body is something that the vehicle releases, such as a spent stage, and that has a flight of its own. A stretch is the
rows of one phase or body.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.core.numerics import is_traced
from jaxflight.dynamics.catalog import Catalog
from jaxflight.simulation.results import Flight

_Degrees = TypeVar("_Degrees", float, np.ndarray)


class Track(NamedTuple):
    """The rows of one flight's trajectory, each with its phase.

    Attributes:
        values: The rows of each quantity, by its name.
        phase: For each row, the index of its phase in `phases`.
        phases: The names of the phases that were flown. Each released body follows them, as if it were a phase.
        catalog: The unit and the shape of each quantity.
        bodies: How many of the last `phases` are released bodies.
    """

    values: dict[str, np.ndarray]
    phase: np.ndarray
    phases: list[str]
    catalog: Catalog
    bodies: int = 0

    @classmethod
    def of(cls, flight: Flight) -> "Track":
        """Take the rows in the order given. Those past the end of the flight repeat its last, and are dropped."""
        if not isinstance(flight, Flight) or flight.trajectory is None or np.ndim(flight.ok) or is_traced(flight.ok):
            raise InputError("this needs one flight with its trajectory: call simulate(scenario, trajectory=True).")
        time = np.asarray(flight.trajectory.time)
        is_at_end = time >= np.asarray(flight.final.time)
        is_kept = ~is_at_end | (np.cumsum(is_at_end) == 1)
        all_phases = list(flight.phases.values())
        flown = [phase for phase in all_phases if phase.reached] or all_phases[:1]
        switch_times = [float(phase.final.time) for phase in flown[:-1]]
        # At the instant between two phases, a row holds the values of the later one.
        phase_of_row = np.searchsorted(switch_times, time[is_kept], side="right")
        values = {name: np.asarray(rows)[is_kept] for name, rows in flight.trajectory.items() if rows is not None}
        return cls(values, phase_of_row, [phase.name for phase in flown], flight.trajectory.catalog)

    @classmethod
    def joined(cls, flight: Flight) -> "Track":
        """Take the rows in the order of time, and add the end of each phase, so that none is too short to show."""
        track = cls.of(flight)
        ends = [flight.phases[name].final for name in track.phases]
        values = {}
        for name, rows in track.values.items():
            values[name] = np.concatenate([rows, [end[name] for end in ends]])
        phase_of_row = np.append(track.phase, np.arange(len(ends)))
        order = np.lexsort((values["time"], phase_of_row))
        sorted_values = {name: rows[order] for name, rows in values.items()}
        return cls(sorted_values, phase_of_row[order], track.phases, track.catalog)

    @classmethod
    def with_bodies(cls, flight: Flight) -> "Track":
        """Take the `joined` rows of the vehicle, and after them those of each body that it has released."""
        vehicle = cls.joined(flight)
        tracks = [vehicle]
        phase_of_row = [vehicle.phase]
        names = list(vehicle.phases)
        for phase_name, body in flight.bodies.items():
            if flight.phases[phase_name].reached:
                track = cls.joined(body)
                tracks.append(track)
                phase_of_row.append(track.phase + len(names))
                names.append(f"released in {phase_name}")

        def rows_or_nan(track: Track, name: str) -> np.ndarray:
            """Fill a quantity that a body lacks with NaN."""
            shape = (len(track.phase), *vehicle.catalog[name].shape)
            return track.values.get(name, np.full(shape, np.nan))

        values = {}
        for name in vehicle.values:
            values[name] = np.concatenate([rows_or_nan(track, name) for track in tracks])
        return cls(values, np.concatenate(phase_of_row), names, vehicle.catalog, bodies=len(tracks) - 1)

    @property
    def _vehicle_phase_count(self) -> int:
        return len(self.phases) - self.bodies

    def is_body(self, phase: int) -> bool:
        """Say whether an index of `phases` stands for a released body."""
        return phase >= self._vehicle_phase_count

    @property
    def vehicle_row_count(self) -> int:
        """The count of the vehicle's own rows, which come before those of the bodies."""
        return int(np.searchsorted(self.phase, self._vehicle_phase_count))

    @property
    def commands(self) -> list[str]:
        """The quantities that show what the laws of the phases that were flown have commanded."""
        by_phase = self.catalog.commands[: self._vehicle_phase_count]
        return list(dict.fromkeys(name for names in by_phase for name in names if name in self.values))

    def is_commanded(self, name: str) -> np.ndarray:
        """Say of each row whether a law commands one of the `commands` there."""
        by_phase = self.catalog.commands[: self._vehicle_phase_count]
        return np.isin(self.phase, [phase for phase, names in enumerate(by_phase) if name in names])

    def stretches(self) -> list[slice]:
        """Give the rows of each phase and body of a joined track.

        A phase starts from the last row of the phase before it, so that their lines meet.
        """
        stops = np.searchsorted(self.phase, np.arange(len(self.phases)), side="right").tolist()
        stretches = []
        previous_stop = 0
        for phase, stop in enumerate(stops):
            start = previous_stop if self.is_body(phase) else max(previous_stop - 1, 0)
            stretches.append(slice(start, stop))
            previous_stop = stop
        return stretches

    def unwrapped(self, name: str) -> np.ndarray:
        """Give an angle without its jumps of a turn. That of a body starts from the vehicle's at its release."""
        angle = np.unwrap(self.values[name])
        time = self.values["time"]
        vehicle_rows = slice(self.vehicle_row_count)
        for body_rows in self.stretches()[self._vehicle_phase_count :]:
            angle_at_release = np.interp(time[body_rows.start], time[vehicle_rows], angle[vehicle_rows])
            turns = np.round((angle[body_rows.start] - angle_at_release) / (2 * np.pi))
            angle[body_rows] -= 2 * np.pi * turns
        return angle


def wrapped(longitude: _Degrees) -> _Degrees:
    """Bring a longitude in degrees into (-180, 180]."""
    return 180 - (180 - longitude) % 360


def cut_at_date_line(points: np.ndarray) -> list[np.ndarray]:
    """Cut a line into pieces that each run up to ±180° and no further. Each row starts with a longitude in degrees."""
    pieces = []
    start = 0
    entry = points[:0]  # This is where the next piece comes in over the date line. The first has no such point.
    for row in np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180):
        before = points[row]
        edge = np.copysign(180.0, before[0])
        after = points[row + 1].copy()
        after[0] += 2 * edge  # Its longitude now goes on past the edge, so that the step can be interpolated.
        longitude_step = (after[0] - before[0]) or 1
        crossing = before + (after - before) * (edge - before[0]) / longitude_step
        pieces.append(np.vstack([entry, points[start : row + 1], [edge, *crossing[1:]]]))
        start = row + 1
        entry = np.array([[-edge, *crossing[1:]]])
    pieces.append(np.vstack([entry, points[start:]]))
    return pieces
