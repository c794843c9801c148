"""Physics as users write it: functions, laws and components."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxflight as jf


def drag_of_speed(now):
    return 0.5 + now.airspeed / 2000


def swirling_wind(now):
    return 10 * jnp.sin(now.altitude / 2000), 5 * jnp.cos(now.time / 10)


def heating_of_airspeed(now):
    return 1e-4 * now.density * now.airspeed**3


class Timer(eqx.Module):
    """A condition that is met at a time which the integrator is not told."""

    ends: jax.Array = eqx.field(converter=jnp.asarray)

    def __call__(self, now):
        return self.ends - now.time


class BankLaw(jf.AbstractLaw):
    """It remembers the mean load, and counts its calls."""

    commands = ("bank",)
    gain: jax.Array = eqx.field(converter=jnp.asarray)

    def initial_state(self):
        return {"load": 0.0, "calls": jnp.uint32(0)}

    def __call__(self, state, now):
        calls = state["calls"] + 1
        load = state["load"] + (now.dynamic_pressure / 5e4 - state["load"]) / calls
        return {"bank": 0.3 + self.gain * jnp.tanh(load)}, {"load": load, "calls": calls}


class ThrottleLaw(jf.AbstractLaw):
    """It steers by the sensor's reading, if the vehicle has one."""

    commands = ("throttle",)
    gain: jax.Array = eqx.field(converter=jnp.asarray)

    def __call__(self, state, now):
        speed = now.components["sensor"]["reading"] if "sensor" in now.components else now.speed
        return {"throttle": 1 - self.gain * jnp.tanh(speed / 500)}, state


class IdleLaw(jf.AbstractLaw):
    commands = ()

    def __call__(self, state, now):
        return {}, state


def _drag(now, area):
    return now.air_velocity * (-0.5 * area * now.density * now.airspeed)


class Ablation(jf.AbstractComponent):
    rate: float  # kg/s for each Pa

    def initial_state(self):
        return {"lost": 0.0}

    def rates(self, state, now):
        return {"lost": -self.mass_rate(state, now)}

    def mass_rate(self, state, now):
        return -self.rate * now.dynamic_pressure

    @jf.quantity("kg")
    def ablated(self, state, now):
        return state["lost"]


class Airbrake(jf.AbstractComponent):
    """It opens at a time, and closes below an altitude."""

    opens: float
    closes: float
    area: jf.Table

    @jf.switch
    def is_open(self, state, now):
        return (now.soon >= self.opens) & (now.altitude > self.closes)

    def break_times(self, state, now):
        return [self.opens]

    def boundaries(self, state, now):
        side = jnp.where(self.is_open(state, now), 1.0, -1.0)
        return [jnp.where(self.is_due(state, now), side * (now.altitude - self.closes), 1.0)]

    @jf.switch
    def is_due(self, state, now):
        return now.soon >= self.opens

    def force(self, state, now):
        return _drag(now, self.area(now) * self.is_open(state, now))


class Flaps(jf.AbstractComponent):
    """Two flaps, each of which opens at a time of its own."""

    left: float
    right: float

    @jf.switch
    def left_is_open(self, state, now):
        return now.soon >= self.left

    @jf.switch
    def right_is_open(self, state, now):
        return now.soon >= self.right

    def break_times(self, state, now):
        return [self.left, self.right]

    def force(self, state, now):
        return _drag(now, 0.02 * self.left_is_open(state, now) + 0.05 * self.right_is_open(state, now))


class Sensor(jf.AbstractComponent):
    """It reads the speed at a period, with the noise of a congruential generator."""

    discrete = True
    period: float

    def initial_state(self):
        return {"reading": 0.0, "next": 0.0, "seed": jnp.uint32(12345)}

    def next_update(self, state, now):
        return state["next"]

    def update(self, state, now):
        seed = state["seed"] * jnp.uint32(1664525) + jnp.uint32(1013904223)
        return {"reading": now.speed + seed / 2.0**32, "next": now.time + self.period, "seed": seed}


class Reefing(jf.AbstractComponent):
    """A drag area that grows in jumps."""

    discrete = True
    period: float
    growth: float

    def initial_state(self):
        return {"area": 0.0, "jumps": 0.0}

    def next_update(self, state, now):
        return (state["jumps"] + 1) * self.period

    def update(self, state, now):
        return {"area": state["area"] + self.growth, "jumps": state["jumps"] + 1}

    def force(self, state, now):
        return _drag(now, state["area"])


class IdleSwitch(jf.AbstractComponent):
    """It ends steps, and does nothing else."""

    times: jax.Array
    level: jax.Array

    def break_times(self, state, now):
        return list(self.times)

    @jf.switch
    def is_high(self, state, now):
        return now.altitude > self.level

    def boundaries(self, state, now):
        return [jnp.where(self.is_high(state, now), 1.0, -1.0) * (now.altitude - self.level)]
