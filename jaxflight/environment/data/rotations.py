"""The rotation elements of the built-in bodies other than Earth, which say how each lies in the ICRF.

They are those of the 2015 report of the IAU Working Group on Cartographic Coordinates and Rotational Elements, as
NAIF's kernel pck00011.tpc has them. All angles are in degrees, and their times count from J2000.
"""

from typing import NamedTuple


class Wave(NamedTuple):
    """A periodic term, whose angle is `phase` + `rate` T, with T in Julian centuries."""

    amplitude: float
    phase: float
    rate: float


class Element(NamedTuple):
    """An angle, as its value `at_j2000`, its steady `rate`, and any periodic terms."""

    at_j2000: float
    rate: float = 0.0
    waves: tuple[Wave, ...] = ()


class Rotation(NamedTuple):
    """The direction of a body's north pole, and the place of its prime meridian.

    Attributes:
        right_ascension: That of the pole. Its rate is per century, and its waves are sines.
        declination: That of the pole. Its rate is per century, and its waves are cosines.
        prime_meridian: The angle W to it, east along the body's equator from where that rises through the ICRF's. Its
            rate is per day, and its waves are sines.
    """

    right_ascension: Element
    declination: Element
    prime_meridian: Element


_MARS = Rotation(
    Element(
        317.269202,
        -0.10927547,
        (
            Wave(0.000068, 198.991226, 19139.4819985),
            Wave(0.000238, 226.292679, 38280.8511281),
            Wave(0.000052, 249.663391, 57420.7251593),
            Wave(0.000009, 266.183510, 76560.6367950),
            Wave(0.419057, 79.398797, 0.5042615),
        ),
    ),
    Element(
        54.432516,
        -0.05827105,
        (
            Wave(0.000051, 122.433576, 19139.9407476),
            Wave(0.000141, 43.058401, 38280.8753272),
            Wave(0.000031, 57.663379, 57420.7517205),
            Wave(0.000005, 79.476401, 76560.6495004),
            Wave(1.591274, 166.325722, 0.5042615),
        ),
    ),
    Element(
        176.049863,
        350.891982443297,
        (
            Wave(0.000145, 129.071773, 19140.0328244),
            Wave(0.000157, 36.352167, 38281.0473591),
            Wave(0.000040, 56.668646, 57420.9295360),
            Wave(0.000001, 67.364003, 76560.2552215),
            Wave(0.000001, 104.792680, 95700.4387578),
            Wave(0.584542, 95.391654, 0.5042615),
        ),
    ),
)
_JUPITER = Rotation(
    Element(
        268.056595,
        -0.006499,
        (
            Wave(0.000117, 99.360714, 4850.4046),
            Wave(0.000938, 175.895369, 1191.9605),
            Wave(0.001432, 300.323162, 262.5475),
            Wave(0.000030, 114.012305, 6070.2476),
            Wave(0.002150, 49.511251, 64.3),
        ),
    ),
    Element(
        64.495303,
        0.002413,
        (
            Wave(0.000050, 99.360714, 4850.4046),
            Wave(0.000404, 175.895369, 1191.9605),
            Wave(0.000617, 300.323162, 262.5475),
            Wave(-0.000013, 114.012305, 6070.2476),
            Wave(0.000926, 49.511251, 64.3),
        ),
    ),
    Element(284.95, 870.536),
)
_NEPTUNE = Rotation(
    Element(299.36, 0.0, (Wave(0.70, 357.85, 52.316),)),
    Element(43.46, 0.0, (Wave(-0.51, 357.85, 52.316),)),
    Element(249.978, 541.1397757, (Wave(-0.48, 357.85, 52.316),)),
)

ROTATIONS = {
    "venus": Rotation(Element(272.76), Element(67.16), Element(160.20, -1.4813688)),
    "mars": _MARS,
    "jupiter": _JUPITER,
    "saturn": Rotation(Element(40.589, -0.036), Element(83.537, -0.004), Element(38.90, 810.7939024)),
    "titan": Rotation(Element(39.4827), Element(83.4279), Element(186.5855, 22.5769768)),
    "uranus": Rotation(Element(257.311), Element(-15.175), Element(203.81, -501.1600928)),
    "neptune": _NEPTUNE,
}
