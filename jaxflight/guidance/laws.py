"""The closed-loop laws that a scenario file can name, by the `model` key of `[guidance.law]`."""

from jaxflight.guidance.airbrake import AirbrakeLaw
from jaxflight.guidance.drag_jettison import DragJettisonLaw
from jaxflight.guidance.powered_descent import PoweredDescentLaw
from jaxflight.guidance.predictor_corrector import AerocaptureLaw, LandingLaw

LAWS: dict[str, type] = {
    "aerocapture": AerocaptureLaw,
    "landing": LandingLaw,
    "powered_descent": PoweredDescentLaw,
    "drag_jettison": DragJettisonLaw,
    "airbrake": AirbrakeLaw,
}
