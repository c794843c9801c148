"""The features of learning in the loop: chance, navigation, and laws that command more than the bank."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxflight as jf
from tests.generator.draft import Part
from tests.generator.features import ALTITUDES, PERIODS, TIMES, feature, table
from tests.generator.numbers import Exactly, OneOf, Values


class FilteringLaw(jf.AbstractLaw):
    """It filters a noisy altimeter with Kalman's equations, and sets the drag by the estimate."""

    commands = ("vehicle.aero.drag",)
    noise: jax.Array = eqx.field(converter=jnp.asarray)  # km

    def initial_state(self):
        return {"estimate": jnp.array([4.0, 0.0]), "covariance": jnp.eye(2), "key": jax.random.key(1)}

    def __call__(self, state, now):
        transition = jnp.array([[1, self.period], [0, 1]])
        estimate = transition @ state["estimate"]
        covariance = transition @ state["covariance"] @ transition.T + 0.01 * jnp.eye(2)
        truth = jnp.array([now.altitude, now.vertical_speed]) / 1000
        readings = truth + self.noise * jax.random.normal(now.key, (2,))
        gain = jnp.linalg.solve(covariance + (self.noise**2 + 0.01) * jnp.eye(2), covariance).T
        estimate += gain @ (readings - estimate)
        new_state = {"estimate": estimate, "covariance": covariance - gain @ covariance, "key": now.key}
        return {"vehicle.aero.drag": 0.5 + 0.2 * jnp.tanh(estimate[0] - 3)}, new_state


class PointingLaw(jf.AbstractLaw):
    """It points the thrust upward, and leans it against the velocity."""

    commands = ("direction",)
    gain: jax.Array = eqx.field(converter=jnp.asarray)

    def __call__(self, state, now):
        north, east, _ = now.velocity_ned
        return {"direction": (0.2 - self.gain * north / 500, -self.gain * east / 500, -1.0)}, state


class WeatherLaw(jf.AbstractLaw):
    """It commands the air itself, as a learned disturbance does."""

    commands = ("wind.north", "atmosphere.density_scale")
    gain: jax.Array = eqx.field(converter=jnp.asarray)

    def __call__(self, state, now):
        wave = self.gain * jnp.sin(now.altitude / 1000)
        return {"wind.north": 20 * wave, "atmosphere.density_scale": 1 + 0.2 * wave}, state


class Shaker(jf.AbstractComponent):
    """A force that is drawn anew at a period."""

    discrete = True
    period: float
    size: float

    def initial_state(self):
        return {"push": jnp.zeros(3), "next": 0.0}

    def next_update(self, state, now):
        return state["next"]

    def update(self, state, now):
        return {"push": self.size * jax.random.normal(now.key, (3,)), "next": now.time + self.period}

    def force(self, state, now):
        return jf.frames.Vector(*state["push"])


def _add_seed(draft):
    draft.set("seed", Exactly(draft.choose(0, 7, 2**33)))


@feature("gusts", excludes=("wind_function",))
def turbulence(draft):
    sigma = draft.choose(OneOf(2, 5), table((2, 5), altitude=ALTITUDES))
    draft.root.inputs.setdefault("wind", Part(jf.Wind))
    draft.change("wind.turbulence", Part(jf.Turbulence, sigma=sigma, length=OneOf(2000, 4000)))
    _add_seed(draft)


@feature("vertical_wind", excludes=("wind_function",))
def vertical_wind(draft):
    draft.root.inputs.setdefault("wind", Part(jf.Wind))
    draft.change("wind.down", draft.choose(OneOf(-5, 10), table((-5, 0, 10), time=TIMES)))


@feature("navigation")
def navigation(draft):
    errors = {"bias": Values((0.1, -0.2), 3), "scale_error": Values((0.01, 0.02), 3)}
    if draft.choose(True, False):
        errors |= {"noise": Values((0.2, 0.5), 3), "period": OneOf(*PERIODS)}
    start = {"position_error": Values((-100, 0, 200), 3), "velocity_error": Values((-2, 0, 5), 3)}
    draft.change_or_restate("navigation", Part(jf.Navigation, accelerometer=Part(jf.Accelerometer, **errors), **start))
    draft.outputs += ["final.position_error.north", "final.velocity_error.down"]
    _add_seed(draft)


@feature("law")
def filtering_law(draft):
    draft.change("guidance.law", Part(FilteringLaw, noise=OneOf(0.1, 0.2), period=OneOf(*PERIODS)))
    draft.outputs.append("final.law.estimate.0")
    _add_seed(draft)


@feature("law", needs=("engine",), excludes=("pitch_schedule",))
def pointing_law(draft):
    draft.change("guidance.law", Part(PointingLaw, gain=OneOf(0.5, 1), period=OneOf(*PERIODS)))


@feature("law", excludes=("wind_function", "wind_by_direction"))
def weather_law(draft):
    draft.change("guidance.law", Part(WeatherLaw, gain=OneOf(0.5, 1), period=OneOf(*PERIODS)))


@feature("discrete_force", excludes=("from_pad", "at_rest_by_components"))
def random_force(draft):
    draft.set("vehicle.components.shaker", Part(Shaker, period=OneOf(2, 4), size=OneOf(50, 100)))
    _add_seed(draft)
