"""The features of whole missions: what a launcher's engineer reads, pointing, a destination, and three laws."""

import jaxflight as jf
from tests.generator.draft import Part
from tests.generator.features import MACH_NUMBERS, PERIODS, TIMES, feature, table
from tests.generator.numbers import OneOf

_AT_REST = ("from_pad", "at_rest_by_components")


@feature("peak")
def launcher_loads(draft):
    draft.outputs += ["peak.q_alpha", "final.free_molecular_heat_rate"]


@feature("impact")
def impact_point(draft):
    draft.outputs += ["final.impact_latitude", "final.impact_longitude"]


@feature("destination")
def destination(draft):
    draft.change("destination", Part(jf.Destination, latitude=OneOf(0.5001, 0.5005), longitude=OneOf(0.0002, 0.0008)))
    draft.outputs.append("final.miss_distance")


@feature("thrust_steering", needs=("engine",), excludes=("pointing_law", "powered_descent"))
def pointing_by_velocity(draft):
    is_launch = set(_AT_REST) & draft.features or {"thrown_up", "rail"} & draft.features
    draft.change("guidance.point", "prograde" if is_launch else draft.choose("prograde", "retrograde"))
    draft.set("guidance.point_frame", "relative" if is_launch else draft.choose("relative", "inertial"))


@feature("brakes", excludes=("airbrake_law",))
def scheduled_brakes(draft):
    area = draft.choose(OneOf(0.05, 0.1), table((0.05, 0.1), mach=MACH_NUMBERS))
    draft.change("vehicle.airbrake", Part(jf.Airbrake, drag_area=area, opening=table((0.2, 0.5, 0.8), time=TIMES)))


@feature("law", needs=("engine",), excludes=("pitch_schedule", "rail", "form", *_AT_REST))
def powered_descent(draft):
    draft.set("initial.altitude", OneOf(1000, 2000))
    if "speed" in draft.root.inputs["initial"].inputs:
        draft.set("initial.speed", OneOf(60, 100))
    law = Part(jf.PoweredDescentLaw, touchdown_speed=OneOf(1, 2), period=OneOf(*PERIODS))
    draft.change("guidance.law", law)


@feature("law", needs=("start",), excludes=("inertial_start",))
def airbrake_law(draft):
    draft.set("vehicle.airbrake", Part(jf.Airbrake, drag_area=OneOf(0.2, 0.4)))
    draft.change("guidance.law", Part(jf.AirbrakeLaw, apogee=OneOf(1300, 2300), period=OneOf(*PERIODS)))


@feature("law", excludes=("phases", "released", "upper_stage", "start", "air_from_table"))
def drag_jettison(draft):
    """The vehicle climbs out of the air, and its drag decides how high it will get."""
    draft.set("initial.altitude", OneOf(20e3))
    draft.set("initial.speed", OneOf(2200, 2300))
    draft.set("initial.flight_path_angle", OneOf(1.0))
    law = Part(jf.DragJettisonLaw, apoapsis=OneOf(160e3, 180e3), exit_altitude=100e3, period=OneOf(*PERIODS))
    bare = {"vehicle.reference_area": OneOf(0.02, 0.03)}
    draft.phases.append(Part(jf.Phase, name="a", changes={"guidance.law": law}))
    draft.phases.append(Part(jf.Phase, name="b", jettison=OneOf(5, 10), changes=bare))
    draft.outputs.append("phases.a.final.time")
