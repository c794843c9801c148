"""What a scenario asks of an aerocapture."""

import equinox as eqx

from jaxflight.core.inputs import declare
from jaxflight.core.numerics import Scalar


class Corridor(eqx.Module):
    """What an aerocapture must achieve: the `[corridor]` table of a scenario."""

    apoapsis: Scalar = declare("number", "To leave with, as a height over the equatorial radius.", unit="m", above=0)
    exit_altitude: Scalar | None = declare(
        "number", "Where the apoapsis is read. Default: the initial altitude.", None, unit="m"
    )
    beta_ratio: Scalar | None = declare(
        "number", "For drag modulation: the highest ballistic coefficient over the vehicle's own.", None, low=1
    )
    max_load: Scalar | None = declare("number", "A limit on the peak load.", None, unit="g0", above=0)
    max_heat_rate: Scalar | None = declare("number", "A limit on the peak heat rate.", None, unit="W/m^2", above=0)
