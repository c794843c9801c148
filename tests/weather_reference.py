"""The standard atmosphere up to 86 km, from its defining figures. It must import nothing from jaxflight."""

import numpy as np

R, G0, R0 = 8314.32 / 28.9644, 9.80665, 6356766.0
HEIGHTS = np.array([-20e3, 11e3, 20e3, 32e3, 47e3, 51e3, 71e3, 150e3])
KELVINS = np.array([418.15, 216.65, 216.65, 228.65, 270.65, 270.65, 214.65, 56.65])


def geopotential(altitude):
    return R0 * altitude / (R0 + altitude)


def site_air(altitude=0.0, temperature=288.15, pressure=101325.0):
    """The function of altitude that gives the density, pressure, temperature and speed of sound."""
    kelvins = KELVINS + temperature - np.interp(geopotential(altitude), HEIGHTS, KELVINS)

    def folds(height):
        tops = np.clip(height, HEIGHTS[:-1], HEIGHTS[1:])
        rise, warming = tops - HEIGHTS[:-1], np.interp(tops, HEIGHTS, kelvins) / kelvins[:-1] - 1
        mean = np.divide(np.log1p(warming), warming, out=np.ones(len(rise)), where=warming != 0) / kelvins[:-1]
        return G0 / R * (rise * mean).sum()

    datum = folds(geopotential(altitude))

    def air(altitude):
        height = geopotential(altitude)
        kelvin, pascals = np.interp(height, HEIGHTS, kelvins), pressure * np.exp(datum - folds(height))
        return pascals / (R * kelvin), pascals, kelvin, np.sqrt(1.4 * R * kelvin)

    return air
