"""Whether a sample bears a design out."""

import numpy as np

from jaxflight.optimization.chance import failures, options
from jaxflight.optimization.chance.assessment import Assessment, Rows
from jaxflight.optimization.chance.design import Design
from jaxflight.optimization.chance.terms import Formulation

FAILURES = "the share of the samples that fail"  # Its gap stands among those of the constraints.


def find_margins(formulation: Formulation, large: Assessment, scales: Rows, errors: float, tolerance: float) -> Rows:
    """Give how far inside its bound the solver is to aim each row, so that another sample will bear it out."""
    conditions = formulation.conditions
    has_margin = np.array([False, *(not (entry.is_nominal or entry.row.is_equality) for entry in conditions)])
    margins = has_margin * (errors * large.errors + tolerance * scales)
    for place in range(1, len(conditions)):
        # Two margins cannot take more than the room between the two bounds of one figure.
        if conditions[place - 1].row.key == conditions[place].row.key and has_margin[place]:
            pair = slice(place, place + 2)
            margins[pair] = np.fmin(margins[pair], max(-large.rows[pair].sum() / 2, 0))
    return margins


def count_kept(formulation: Formulation, assessment: Assessment, scales: Rows, tolerance: float) -> dict[str, int]:
    """Count the flights that keep each constraint with a probability."""
    return {
        row.key: assessment.kept(formulation.places_of(term), tolerance * scale)
        for (row, term), scale in zip(formulation.conditions, scales[1:], strict=True)
        if term is not None and term.probability is not None
    }


def find_gaps(
    formulation: Formulation, design: Design, assessment: Assessment, scales: Rows, tolerance: float
) -> dict[str, float]:
    """Give the worst scaled gap under each name. All are at most the tolerance if the design is borne out."""
    kept = count_kept(formulation, assessment, scales, tolerance)
    gaps: dict[str, float] = {}
    for place, condition in enumerate(formulation.conditions, start=1):
        name = condition.row.key
        gap = assessment.rows[place] / scales[place]
        if condition.row.is_equality:
            gap = max(abs(gap) - options.EQUALITY_ERRORS * assessment.errors[place] / scales[place], 0 * gap)
        if (
            condition.probability is not None
            and (shortfall := condition.probability - kept[name] / assessment.size) > 0
        ):
            # The flights that have succeeded may all keep the bound.
            gap = max(gap, shortfall, 2 * tolerance)
        gaps[name] = max(gaps.get(name, -np.inf), float(np.nan_to_num(gap, nan=np.inf)))

    excess = assessment.failed_share - failures.allowed_share(formulation)
    if excess > 0:
        gaps[FAILURES] = max(excess, 2 * tolerance)
    return gaps | _gaps_of_rates(formulation, design)


def _gaps_of_rates(formulation: Formulation, design: Design) -> dict[str, float]:
    gaps: dict[str, float] = {}
    for track in design.tracks:
        if (rate := formulation.problem.controls[track.name].get("rate")) is not None:
            name = f"the rate of {track.name}"
            fastest = np.max(abs(np.diff(track.values)) / np.diff(track.times))
            gaps[name] = max(gaps.get(name, -np.inf), float(fastest / rate - 1))
    return gaps
