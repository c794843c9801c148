"""What the optimizer chooses under chance: the variables, and the knots of the controls.

Every sample flies the same table of a control over time. Its knots span a phase of the nominal flight, and a sample
that flies for longer holds the last value.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxflight.optimization import endings, guess
from jaxflight.optimization.chance import options
from jaxflight.optimization.controls import Schedule, controls_by_phase, sample_input, with_schedules
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.problem import Problem, allowed_range
from jaxflight.optimization.transcription import mesh
from jaxflight.optimization.transcription.scaling import scale_of_input
from jaxflight.scenario import paths
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario

Vector = Float[np.ndarray, " unknowns"]
_ROUNDING = 1e-15


class Track(NamedTuple):
    """One control in one phase.

    Attributes:
        name: The name of the control.
        input_name: The input that it sets.
        phase: The place of the phase.
        times: The times of its knots, since the start of the phase.
        values: Its values there.
    """

    name: str
    input_name: str
    phase: int
    times: np.ndarray
    values: np.ndarray

    def at(self, times: np.ndarray) -> "Track":
        return self._replace(times=times, values=np.interp(times, self.times, self.values))


class Padded(NamedTuple):
    """A design in arrays whose shapes no mesh changes, for compiled code. Each track repeats its last row."""

    numbers: Float[Array | np.ndarray, " variables+tracks*rows"]
    times: Float[Array | np.ndarray, "tracks rows"]


@dataclasses.dataclass(frozen=True)
class Design:
    """The values of the variables, and the tracks of the controls. Its `vector` has them all, in that order."""

    variables: Mapping[str, float]
    tracks: tuple[Track, ...] = ()

    @classmethod
    def of_guess(cls, problem: Problem, flown: Flown, knots: int) -> "Design":
        """Read the design off a flight with a trajectory."""
        resolved = Resolved(flown.scenario)
        lengths = guess.lengths_to_span(flown.flight)
        starts = np.cumsum([0, *endings.phase_lengths(flown.flight)])
        points = np.linspace(0, 1, mesh.intervals_per_phase(len(lengths), knots) + 1)
        tracks = []
        for phase, controls in enumerate(controls_by_phase(resolved, problem.controls)):
            times = points * lengths[phase]
            quantities = guess.quantities_at(flown.flight, float(starts[phase]), times)
            for name, input_name in controls.items():
                values = sample_input(resolved.phases[phase].scenario, input_name, quantities)
                tracks.append(Track(name, input_name, phase, times, values))
        return cls({name: float(flown.scenario[name]) for name in problem.variables}, tuple(tracks))

    @property
    def vector(self) -> Vector:
        return np.concatenate([list(self.variables.values()), *(track.values for track in self.tracks)])

    @property
    def names(self) -> list[str]:
        """The variable or the control that each entry of the vector belongs to."""
        return [*self.variables, *(track.name for track in self.tracks for _ in track.values)]

    @property
    def track_places(self) -> list[np.ndarray]:
        """The places of each track's knots in the vector."""
        ends = np.cumsum([len(self.variables), *(len(track.values) for track in self.tracks)])
        return [np.arange(start, end) for start, end in zip(ends[:-1], ends[1:], strict=True)]

    @property
    def knot_count(self) -> int:
        """The most knots that one track has."""
        return max((len(track.times) for track in self.tracks), default=0)

    def is_same_as(self, other: "Design") -> bool:
        """Say whether two designs of the same unknowns differ only by rounding."""
        pairs = zip(self.padded, other.padded, strict=True)
        return all(np.allclose(mine, theirs, rtol=_ROUNDING, atol=0) for mine, theirs in pairs)

    def with_vector(self, vector: Vector) -> "Design":
        variables = dict(zip(self.variables, map(float, vector), strict=False))
        by_track = zip(self.tracks, self.track_places, strict=True)
        return Design(variables, tuple(track._replace(values=vector[places]) for track, places in by_track))

    def spanning(self, lengths: np.ndarray) -> "Design":
        """Give about the same controls, on knots that span phases of these lengths."""
        tracks = [track.at(track.times * lengths[track.phase] / track.times[-1]) for track in self.tracks]
        return Design(self.variables, tuple(tracks))

    def refined(self) -> "Design":
        """Give the same controls with a new knot between each two."""
        return Design(self.variables, tuple(track.at(mesh.halve_intervals(track.times)) for track in self.tracks))

    @property
    def padded_places(self) -> np.ndarray:
        """The entry of the vector that each of the `padded` numbers repeats."""
        rows = np.arange(max(self.knot_count, options.MOST_KNOTS))
        by_track = [places[np.minimum(rows, len(places) - 1)] for places in self.track_places]
        return np.concatenate([np.arange(len(self.variables)), *by_track])

    @property
    def padded(self) -> Padded:
        rows = max(self.knot_count, options.MOST_KNOTS)
        times = [np.pad(track.times, (0, rows - len(track.times)), "edge") for track in self.tracks]
        return Padded(self.vector[self.padded_places], np.reshape(times, (len(self.tracks), rows)))

    def apply(self, scenario: Scenario, least_rows: int = 0) -> Scenario:
        """Give the scenario with this design in it."""
        schedules = [(track.times, track.values) for track in self.tracks]
        return self._with_schedules(scenario.replace(dict(self.variables)), schedules, least_rows)

    def apply_padded(self, scenario: Scenario, padded: Padded) -> Scenario:
        """Give the scenario with the numbers of another design of the same unknowns, which may be traced."""
        variables = {name: padded.numbers[place] for place, name in enumerate(self.variables)}
        values = padded.numbers[len(variables) :].reshape(padded.times.shape)
        return self._with_schedules(scenario.replace(variables), list(zip(padded.times, values, strict=True)))

    def _with_schedules(self, scenario: Scenario, schedules: Sequence[Schedule], least_rows: int = 0) -> Scenario:
        if not self.tracks:
            return scenario
        by_phase: list[dict[str, Schedule]] = [{} for _ in range(max(len(scenario.phases), 1))]
        for track, schedule in zip(self.tracks, schedules, strict=True):
            by_phase[track.phase][track.input_name] = schedule
        return with_schedules(scenario, by_phase, least_rows)

    def bounds(self, scenario: Scenario, problem: Problem) -> Float[np.ndarray, "2 unknowns"]:
        """Give the lower bounds of the vector, and the upper ones. A stated first or last value is both."""
        limits = {name: problem.limits(scenario, name) for name in dict.fromkeys(self.names)}
        bounds = np.transpose([limits[name] for name in self.names])
        for name, stated in problem.controls.items():
            places = np.flatnonzero(np.equal(self.names, name))
            if "initial" in stated:
                bounds[:, places[0]] = stated["initial"]
            if "final" in stated:
                bounds[:, places[-1]] = stated["final"]
        return bounds

    def allowed_ranges(self, scenario: Scenario) -> Float[np.ndarray, "2 unknowns"]:
        """Give the ranges of the inputs themselves, outside which nothing flies."""
        ranges = {name: allowed_range(paths.describe(scenario, name)) for name in dict.fromkeys(self.names)}
        return np.transpose([ranges[name] for name in self.names])

    def input_scales(self, scenario: Scenario, problem: Problem) -> dict[str, float]:
        """Give a large change of each variable and control."""
        return {
            name: scale_of_input(self.vector[np.equal(self.names, name)], bounds, paths.describe(scenario, name).unit)
            for name, bounds in (problem.variables | problem.controls).items()
        }

    @property
    def norm_weights(self) -> Vector:
        """The weights of the norm of the scaled vector, in which a whole track counts as much as one variable."""
        by_track = [mesh.point_weights(track.times / track.times[-1]) for track in self.tracks]
        return np.concatenate([np.ones(len(self.variables)), *by_track])
