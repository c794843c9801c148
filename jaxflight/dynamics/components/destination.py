"""The distance to the landing site."""

from typing import ClassVar, Self

from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.built_in import BuiltIn, Stage, built_in
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.quantities import quantity
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.guidance.destination import Destination


@built_in("destination", Stage.TRACKING)
class MissDistance(BuiltIn):
    """The distance to the `site`. A phase with no destination measures to the flight's first, and so never reads 0."""

    discrete: ClassVar[bool] = True

    site: Destination

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        sites = (phase.destination for phase in (parts, *setting.phases))
        return next((cls(site) for site in sites if site is not None), None)

    @quantity("m", peaked=False)
    def miss_distance(self, state: tuple[()], now: Instant) -> Scalar:
        """The distance along the surface from under the vehicle to the `destination`, measured as `distance` is."""
        return now._distance_to(self.site.position(now.planet, 0.0))
