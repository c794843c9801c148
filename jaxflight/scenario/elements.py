"""The classical elements of the orbit on which a flight starts."""

from collections.abc import Iterator

import equinox as eqx

from jaxflight.core.inputs import QUARTER_TURN, declare, documented
from jaxflight.core.numerics import Scalar, cos_sin, numerics_for, safe_ratio, safe_sqrt
from jaxflight.core.parts import Rule
from jaxflight.frames import Vector


@documented
class OrbitalElements(eqx.Module):
    """The osculating orbit at the start, and the place on it. Each element means what the quantity of its name does.

    Examples:
        >>> station = jf.Initial(orbit=jf.OrbitalElements(6778e3, inclination=np.radians(51.6)))
    """

    semi_major_axis: Scalar | None = declare(
        "number",
        "The semi-major axis, which counts from the planet's centre. It must be given, and is negative on a hyperbola.",
        None,
        unit="m",
    )
    eccentricity: Scalar = declare(
        "number", "The eccentricity: 0 for a circle, and over 1 for a hyperbola.", 0.0, low=0, clips_draws_at_zero=True
    )
    inclination: Scalar = declare(
        "number",
        "The angle between the plane of the orbit and the equator.",
        0.0,
        unit="rad",
        low=0,
        high=2 * QUARTER_TURN,
        clips_draws_at_zero=True,
    )
    ascending_node: Scalar = declare(
        "number",
        "The angle to the ascending node from longitude 0 at the start or, in the ICRF, its right ascension.",
        0.0,
        unit="rad",
    )
    argument_of_periapsis: Scalar = declare(
        "number", "The angle from the ascending node to the periapsis.", 0.0, unit="rad"
    )
    true_anomaly: Scalar = declare(
        "number", "The angle from the periapsis to the vehicle. Below 0, it is on its way in.", 0.0, unit="rad"
    )

    @property
    def _semi_latus_rectum(self) -> Scalar:
        assert self.semi_major_axis is not None
        return self.semi_major_axis * (1 - self.eccentricity) * (1 + self.eccentricity)

    def rules(self, name: str) -> Iterator[Rule]:
        """Yield the rules by which the elements give a place on a conic. `name` is their dotted name."""
        assert self.semi_major_axis is not None
        e = self.eccentricity
        yield Rule(e != 1, f"{name}.eccentricity cannot be 1, since a parabola has no semi-major axis")
        text = f"{name}.semi_major_axis must be positive if {name}.eccentricity is under 1, and negative if it is over"
        yield Rule(self._semi_latus_rectum > 0, text, "{:g} m and {:g}", (self.semi_major_axis, e))

        numerics = numerics_for(e, self.true_anomaly)
        cosine = numerics.cos(self.true_anomaly)
        anomaly = numerics.degrees(numerics.arccos(cosine))
        asymptote = numerics.degrees(numerics.arccos(-1 / numerics.maximum(e, 1)))
        text = f"{name}.true_anomaly must be nearer to the periapsis than the hyperbola's asymptote is"
        yield Rule(1 + e * cosine > 0, text, "{:g} deg and {:g} deg", (anomaly, asymptote))

    def position_and_velocity(self, mu: Scalar) -> tuple[Vector, Vector]:
        """Give the inertial state, in the axes that the elements refer to.

        With the semi-latus rectum p and the true anomaly ν, the distance is p / (1 + e cos ν). The velocity is
        √(μ / p) times e sin ν outward, and times 1 + e cos ν ahead.
        """
        p = self._semi_latus_rectum
        e = self.eccentricity
        cos_node, sin_node = cos_sin(self.ascending_node)
        cos_i, sin_i = cos_sin(self.inclination)
        node = Vector(cos_node, sin_node, 0.0)
        apex = Vector(-cos_i * sin_node, cos_i * cos_node, sin_i)  # It lies a quarter turn past the node.

        cos_u, sin_u = cos_sin(self.argument_of_periapsis + self.true_anomaly)
        outward = node * cos_u + apex * sin_u
        ahead = apex * cos_u - node * sin_u
        cos_nu, sin_nu = cos_sin(self.true_anomaly)
        velocity = (outward * (e * sin_nu) + ahead * (1 + e * cos_nu)) * safe_sqrt(abs(safe_ratio(mu, p)))
        return outward * safe_ratio(p, 1 + e * cos_nu), velocity
