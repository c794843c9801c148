"""The quantities that a table may hold, and the names under which files have them."""

import re
from typing import NamedTuple


class ColumnQuantity(NamedTuple):
    """A quantity to look for among the columns of a table.

    Attributes:
        name: What messages and the key `units` call it.
        unit: The SI unit to which its column is converted.
        aliases: The names that its heading may have, as `squash` leaves them, the most trusted first.
    """

    name: str
    unit: str
    aliases: tuple[str, ...]

    def with_alias(self, alias: str) -> "ColumnQuantity":
        """Add a name, as the least trusted."""
        return self._replace(aliases=(*self.aliases, alias))


def squash(text: str) -> str:
    """Drop case, spaces and punctuation, so that "kg/m^3", "kg m-3" and "KG_M3" agree."""
    return re.sub(r"[^\w%]|_", "", text.replace("°", "deg").casefold())


def define(name: str, unit: str, aliases: str = "") -> ColumnQuantity:
    """Make a quantity that goes by its own name, and by the `aliases`, which have spaces between them."""
    return ColumnQuantity(name, unit, (squash(name), *aliases.split()))


HIGHEST_MACH = 200  # A column with greater numbers is of something else.

TIME = define("time", "s", "t elapsedtime burntime timestamp seconds zeit temps tempo tiempo")
MACH = define("mach", "", "machnumber machno ma m minf")
ANGLE_OF_ATTACK = define("angle_of_attack", "rad", "alpha aoa α alfa")
DRAG = define("drag", "", "cd dragcoefficient coefficientofdrag dragcoeff cw cx")
LIFT = define("lift", "", "cl liftcoefficient coefficientoflift liftcoeff")
THRUST = define("thrust", "N", "force f schub poussée empuxo empuje")
ISP = define("isp", "s", "specificimpulse")
ALTITUDE = define(
    "altitude", "m", "geometricaltitude geometricheight height alt hgt hgtmola heightmsl z h höhe altura varx"
)
GEOPOTENTIAL_HEIGHT = define("geopotential_height", "m", "geopotentialaltitude hght gph")
# This is not among the `KNOWN` quantities, since in a schedule it is an angle.
ELEVATION = define("elevation", "m", "elev")
GEOPOTENTIAL = define("geopotential", "m^2/s^2")
ABOVE_GROUND = define(
    "height_above_ground", "m", "altitudeaboveground aboveground agl heightagl altitudeagl altagl hgtagl hagl zagl"
)
DENSITY = define("density", "kg/m^3", "densav densmean meandensity airdensity massdensity dens den rho ρ dichte")
PERTURBED_DENSITY = define("perturbed_density", "kg/m^3", "denstot denspert")
PRESSURE = define("pressure", "Pa", "airpressure staticpressure presmean pres press p druck")
TEMPERATURE = define("temperature", "K", "airtemperature tmean temp t temperatur")
SPEED_OF_SOUND = define("speed_of_sound", "m/s", "soundspeed sosmean sos csound a c")
NORTH = define(
    "north", "m/s", "windnorth northwardwind northward nswind nsmean nwind windv vwind vwnd vcomponentofwind v"
)
EAST = define("east", "m/s", "windeast eastwardwind eastward ewwind ewmean ewind windu uwind uwnd ucomponentofwind u")
WIND_SPEED = define("wind_speed", "m/s", "wspd sknt sped speed")
WIND_DIRECTION = define("wind_direction", "rad", "windfromdirection winddir wdir drct direction dir from")
SPEED = define("speed", "m/s", "velocity airspeed totalvelocity v")
DYNAMIC_PRESSURE = define("dynamic_pressure", "Pa", "q qbar")
REYNOLDS_NUMBER = define("reynolds_number", "", "reynolds re")

# A heading that may name several of these, such as "T", is taken for the first.
KNOWN = (
    TIME,
    MACH,
    ANGLE_OF_ATTACK,
    DRAG,
    LIFT,
    THRUST,
    ALTITUDE,
    GEOPOTENTIAL_HEIGHT,
    DENSITY,
    PERTURBED_DENSITY,
    PRESSURE,
    TEMPERATURE,
    SPEED_OF_SOUND,
    NORTH,
    EAST,
    WIND_SPEED,
    WIND_DIRECTION,
    SPEED,
    DYNAMIC_PRESSURE,
    REYNOLDS_NUMBER,
    GEOPOTENTIAL,
    ABOVE_GROUND,
    ISP,
)
KNOWN_BY_NAME = {quantity.name: quantity for quantity in KNOWN}
