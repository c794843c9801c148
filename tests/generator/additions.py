"""What can be added to a scenario without changing its flight. The breaks of each fall on round numbers."""

import numpy as np

import jaxflight as jf
from jaxflight.core.inputs import replace
from tests.generator import models
from tests.generator.features import ALTITUDES, TIMES

ANOTHER_OUTPUT = "peak.dynamic_pressure"


def with_idle_additions(scenario, draft):
    """Give the scenario with each addition that it has room for, and the names of those."""
    added = []
    for add in (_zero_wind, _empty_phase, _idle_law, _idle_switch):
        changes = add(scenario, draft)
        if changes is not None:
            scenario = scenario.replace(changes)
            added.append(add.__name__.strip("_").replace("_", " "))
    return scenario, added


def _zero_wind(scenario, draft):
    if "wind" in draft.given:
        return None
    over_time = jf.Table(time=np.arange(0.0, 26, 2), value=np.zeros(13))
    over_altitude = jf.Table(altitude=ALTITUDES, value=np.zeros(len(ALTITUDES)))
    return {"wind.north": over_altitude, "wind.east": over_time}


def _empty_phase(scenario, draft):
    """Put a phase that changes nothing after the last, or one of no length before it if it has a clock in use."""
    *phases, last = scenario.phases or [jf.Phase("a")]
    if not any("phase_time" in name for name in draft.numbers()):
        cut = replace(last, until=jf.Until(time=draft.choose(*TIMES)))
        return {"phases": [*phases, cut, jf.Phase("empty")]}
    return {"phases": [*phases, jf.Phase("empty", jf.Until(duration=0)), last]}


def _idle_law(scenario, draft):
    return None if "guidance.law" in draft.given else {"guidance.law": models.IdleLaw(period=2.0)}


def _idle_switch(scenario, draft):
    if "wind" not in draft.given:
        return None
    return {"vehicle.components.idle": models.IdleSwitch(np.array(TIMES, float), np.float64(2000))}
