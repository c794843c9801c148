"""An estimate as text."""

import numpy as np

# A value is written with an exponent unless its last digit stands for one of these powers of ten.
_PLAIN_POWERS = range(-8, 5)
_MOST_DECIMALS = 15


def with_sigma(value: float, sigma: float | None, unit: str) -> str:
    """Write a value to the second digit of its sigma, with angles in degrees."""
    if "rad" in unit:
        unit = unit.replace("rad", "deg")
        value = np.degrees(1) * value
        sigma = sigma and np.degrees(1) * sigma
    if not sigma:
        return f"{value:.4g} {unit}".rstrip()
    if not np.isfinite(sigma):
        return f"{value:.4g} {unit}".rstrip() + ", undetermined"

    last_power = int(np.floor(np.log10(sigma))) - 1
    if last_power in _PLAIN_POWERS:
        decimals = max(-last_power, 0)
        return f"{round(value, -last_power):z.{decimals}f} ± {round(sigma, -last_power):.{decimals}f} {unit}".rstrip()
    first_power = np.floor(np.log10(abs(value) or sigma))
    decimals = int(np.clip(first_power - last_power, 0, _MOST_DECIMALS))
    return f"{value:.{decimals}e} ± {sigma:.1e} {unit}".rstrip()
