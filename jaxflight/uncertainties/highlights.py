"""Which outputs and which drivers the summary of a study of dispersions shows.

Such a *study* is a Monte Carlo campaign or a linear covariance. The *drivers* of an output are the dispersed inputs,
each with its share of the output's variance. A share is negative if the input offsets a correlated one.
"""

from collections.abc import Container, Iterable, Mapping

from jaxflight.uncertainties.track import NOMINAL_RANGES

STATISTIC_DIGITS = 6

_USUAL_OUTPUTS = (
    *("final.time", "final.altitude", "final.speed", "final.downrange", "final.crossrange", "final.heat_load"),
    *("peak.altitude", "peak.dynamic_pressure", "peak.load", "peak.heat_rate", "final.miss_distance"),
)
_OUTPUTS_OF_A_ROCKET = ("final.distance", "peak.height")
_FEW_OUTPUTS = 12
_LEAST_SHOWN_SHARE = 0.05


def main_outputs(varying: Iterable[str], means: Mapping[str, float]) -> list[str]:
    """Choose all of a few outputs. Of many, choose the usual ones that vary, and the orbit of a flight that leaves."""
    is_leaving = means.get("final.flight_path_angle", 0) > 0
    usual_names = _USUAL_OUTPUTS + (_OUTPUTS_OF_A_ROCKET if "peak.height" in means else ())
    usual = [name for name in means if name in usual_names or (is_leaving and name.endswith("apsis"))]
    usual = prefer_nominal_ranges(usual, means)
    if len(means) <= _FEW_OUTPUTS or not usual:
        return list(means)
    varying = set(varying)
    return [name for name in usual if name in varying] or usual


def prefer_nominal_ranges(names: Iterable[str], known: Container[str]) -> list[str]:
    """Replace each range from a flight's own start, where a study has the one from the nominal start."""
    return [NOMINAL_RANGES[name] if NOMINAL_RANGES.get(name, "") in known else name for name in names]


def leading_drivers(shares: Mapping[str, float]) -> str:
    """Name up to two inputs. One with a share over 100% is shown with the correlated input that takes most back."""
    shown = {name: share for name, share in list(shares.items())[:2] if share >= _LEAST_SHOWN_SHARE}
    largest = next(iter(shown), None)
    if largest is not None and shares[largest] > 1 + _LEAST_SHOWN_SHARE:
        least = min(shares, key=lambda name: shares[name])
        shown = {largest: shares[largest], least: shares[least]}
    return ", ".join(f"{name} {share:.0%}" for name, share in shown.items())
