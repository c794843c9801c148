"""An atmosphere as piecewise polynomials in altitude."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

DEGREE = 8
# Chebyshev-Lobatto points include both ends of a layer, so neighbours agree at their edge.
NODES = (1 - np.cos(np.linspace(0, np.pi, DEGREE + 1))) / 2

Column = Float[np.ndarray, " points"]
Coefficients = Float[np.ndarray, "layers terms"]


@dataclass(frozen=True, eq=False)
class Layers:
    """Air that is smooth within each layer and continuous between layers, in SI units.

    `edges` are ascending geometric altitudes. Row i of each other array holds a polynomial, constant term first, in
    x = (altitude - edges[i]) / (edges[i + 1] - edges[i]). Logarithms are natural.
    """

    edges: Float[np.ndarray, " layers+1"]
    log_density: Coefficients
    log_pressure: Coefficients
    speed_of_sound: Coefficients
    temperature: Coefficients

    def at(self, name: str, altitude: ArrayLike) -> np.ndarray:
        """One of the columns, held beyond the edges."""
        place = np.interp(np.asarray(altitude, float), self.edges, np.arange(len(self.edges)))
        layer = np.minimum(np.floor(place), len(self.edges) - 2).astype(int)
        return np.polynomial.polynomial.polyval(place - layer, getattr(self, name)[layer].T, tensor=False)


def fit_layers(edges: ArrayLike, air: Callable[[Column], tuple[Column, Column, Column, Column]]) -> Layers:
    """Interpolate `air`, which gives the density, pressure, speed of sound and temperature at an array of altitudes."""
    edges = np.array(edges, dtype=float)
    altitudes = np.outer(1 - NODES, edges[:-1]) + np.outer(NODES, edges[1:])
    density, pressure, speed_of_sound, temperature = air(altitudes.ravel())
    powers = np.vander(NODES, increasing=True)

    def fit(values: Column) -> Coefficients:
        return np.linalg.solve(powers, values.reshape(altitudes.shape)).T.copy()

    arrays = edges, fit(np.log(density)), fit(np.log(pressure)), fit(speed_of_sound), fit(temperature)
    for array in arrays:
        array.setflags(write=False)  # Built-in atmospheres are cached, so every caller shares them.
    return Layers(*arrays)
