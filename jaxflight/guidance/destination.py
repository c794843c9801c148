"""The site at which a vehicle is to land."""

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import QUARTER_TURN, declare, documented
from jaxflight.core.numerics import Scalar
from jaxflight.core.parts import Part, Place
from jaxflight.environment.planet import Planet
from jaxflight.frames import Vector


@documented
class Destination(Part):
    """The landing site, from which `miss_distance` counts, and to which the landing laws steer.

    Examples:
        >>> site = jf.Destination(latitude=np.radians(18.4), longitude=np.radians(77.5))
    """

    latitude: Scalar = declare(
        "number", "The geodetic latitude of the site.", None, unit="rad", low=-QUARTER_TURN, high=QUARTER_TURN
    )
    longitude: Scalar = declare("number", "The longitude of the site, east of the prime meridian.", None, unit="rad")

    def position(self, planet: Planet, altitude: Scalar) -> Vector:
        """Give the planet-fixed position of the point at an altitude over the site."""
        return planet.ellipsoid.position(self.latitude, self.longitude, altitude)

    def check_needs(self, place: Place) -> None:
        for key in ("latitude", "longitude"):
            if getattr(self, key) is None:
                raise InputError(f"{place.name}.{key} is missing. A destination needs a latitude and a longitude.")
