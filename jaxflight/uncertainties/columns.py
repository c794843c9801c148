"""The outputs that a study of dispersions computes, and what it knows of each of its columns.

Such a *study* is a Monte Carlo campaign or a linear covariance. A *column* is one input or output, over all samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.core.numerics import has_tracers
from jaxflight.scenario import paths
from jaxflight.scenario.dispersions import gridded, resolve
from jaxflight.scenario.outputs import LABEL, Output, default_outputs, parse_output
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import check_and_warn
from jaxflight.uncertainties.track import NOMINAL_RANGES

FINAL_PLACE = ("final.latitude", "final.longitude")


class Column(NamedTuple):
    """What is known of one column of samples.

    Attributes:
        role: "input", "output", or "label" for what is no measure, such as the sample's number or what ended it.
        unit: Its SI unit, or radians.
        shape: The shape of one sample's entry.
        meaning: Whether an input is the "value" itself, or a "factor" or an "offset" for all rows of a table.
        altitudes: The altitudes of the entries of a random profile.
        levels: If not 0, an input numbers so many alternatives, and its size means nothing.
        circular: Whether an output is an angle that wraps.
    """

    role: str
    unit: str = ""
    shape: tuple[int, ...] = ()
    meaning: str = "value"
    altitudes: tuple[float, ...] = ()
    levels: int = 0
    circular: bool = False


def column_of(output: Output) -> Column:
    if output.scope == LABEL:
        return Column("label")
    circular = output.traits.circular and output.scope == "final"
    return Column("output", output.traits.unit, output.shape, circular=circular)


def choose_outputs(scenario: Scenario, outputs: Sequence[str] | None) -> tuple[Scenario, dict[str, Column]]:
    """Do what `fill_in_and_choose_outputs` does, for a study that cannot be traced."""
    if has_tracers(scenario):
        raise InputError("a study of dispersions cannot run under jit, vmap or grad. Use simulate_batch there.")
    return fill_in_and_choose_outputs(scenario, outputs)


def fill_in_and_choose_outputs(scenario: Scenario, outputs: Sequence[str] | None) -> tuple[Scenario, dict[str, Column]]:
    """Check a scenario, and give it with every dispersed input filled in, beside the outputs to compute.

    The final place is always among those. By default the rest are the usual scalars.
    """
    check_and_warn(scenario)
    filled = gridded(scenario)
    for dispersed in resolve(scenario):
        if dispersed.nominal is None:
            # The scenario gives this input no value, so it gets the median, at the normal score 0.
            (median,) = dispersed.value(np.zeros((1, 1)))
            filled = paths.put(filled, dispersed.key, median, checked=False)
        elif paths.lacks_owner(filled, dispersed.key):
            filled = paths.put(filled, dispersed.key, dispersed.nominal, checked=False)
    resolved = check_and_warn(filled)

    if isinstance(outputs, str):
        outputs = [outputs]
    # A range along the nominal track comes with the flight's own.
    own_ranges = {nominal_range: own_range for own_range, nominal_range in NOMINAL_RANGES.items()}
    names = [own_ranges.get(name, name) for name in (default_outputs(resolved) if outputs is None else outputs)]
    columns = {name: column_of(parse_output(name, resolved)) for name in [*names, *FINAL_PLACE]}
    if outputs is None:
        columns = {name: column for name, column in columns.items() if not column.shape}
    return filled, columns
