"""Gradients by fields and networks, on one core: `python benchmarks/learning.py [field memory law force noise]`.

Each is over 256 entries at Mars. jaxflight has its default settings, except in the races to 1 cm. The sides of a ratio
take turns, and the best of their warm runs counts.
"""

import functools
import subprocess
import sys
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import processes
import racing
from jax.flatten_util import ravel_pytree
from jax.scipy.ndimage import map_coordinates

import jaxflight as jf
from jaxflight.frames import Vector

# JAX counts the cores only when it first computes.
racing.pin_to_one_core()
jax.config.update("jax_enable_x64", True)

END = 230.0  # s
PERIOD = 2.0  # s, between two calls of the law
ENTRY = jf.Scenario(
    planet=jf.Planet.named("mars"),
    vehicle=jf.Vehicle(3200, reference_area=15.9, aero=jf.Aero(drag=1.45, lift=0.35)),
    initial=jf.Initial(altitude=125e3, speed=5400, flight_path_angle=-0.27, heading=np.pi / 2),
    guidance=jf.Guidance(bank=1.0),
    stop=jf.Stop(time=END),
)
ANGLES = np.linspace(-0.274, -0.267, 256)
# The first and the last row of each axis of a field.
SPANS = {"altitude": (0, 132e3), "latitude": (-0.1, 0.1), "longitude": (-0.01, 0.25), "time": (0, 300)}
FIELD_OF_2_MB = (32, 16, 32, 16)
FIELD_OF_24_MB = (60, 32, 64, 24)
TOLERANCES = np.logspace(-5, -14, 19)
DEFAULT_ACCURACY = 1e-6  # m, within which our default tolerance ends these flights
# With a checkpoint for each step, Diffrax need not take any step again.
CHECKPOINTS = 512


def finals(scenario, quantity):
    name = f"final.{quantity}"
    return jf.simulate_batch(scenario, {"initial.flight_path_angle": ANGLES}, [name])[name]


def waiting(function, *args):
    """Make the run of a race, and compile it."""

    def run():
        return jax.block_until_ready(function(*args))

    run()
    return run


# Fields


class Interpolated(eqx.Module):
    """A field as a user would write it. The solver does not know of its cells."""

    values: jax.Array

    def __call__(self, now):
        axes = zip(SPANS.items(), self.values.shape, strict=True)
        place = [(getattr(now, name) - low) / (high - low) * (rows - 1) for (name, (low, high)), rows in axes]
        return map_coordinates(self.values, place, order=1, mode="nearest")


def as_table(values):
    axes = {name: np.linspace(*span, rows) for (name, span), rows in zip(SPANS.items(), values.shape, strict=True)}
    return jf.Table(**axes, value=values)


FIELDS = {"jf.Table": as_table, "map_coordinates": Interpolated}


def range_through(kind):
    return lambda values: finals(ENTRY.replace({"atmosphere.density_scale": FIELDS[kind](values)}), "downrange").mean()


def rough_field(shape):
    return jax.jit(lambda: 1 + 0.05 * jnp.sin(jnp.arange(np.prod(shape), dtype=float) ** 2).reshape(shape))()


def field():
    values = rough_field(FIELD_OF_2_MB)
    for kind in FIELDS:
        loss = range_through(kind)
        gradient, value = racing.best_times(*(waiting(jax.jit(f), values) for f in (jax.grad(loss), loss)))
        name = f"A gradient by a field of 2 MB, over the value's time: {kind}"
        yield name, gradient / value, f"{gradient * 1e3:.0f} ms, {value * 1e3:.1f} ms"


def resident_bytes(entry):
    """Read "VmRSS" or its peak "VmHWM", which only Linux has."""
    (line,) = [line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(entry)]
    return 1024 * int(line.split()[1])


def print_memory_of_gradient(kind):
    """Print how far a compiled gradient raises the resident memory. That counts the gradient itself."""
    values = rough_field(FIELD_OF_24_MB).block_until_ready()
    gradient = jax.jit(jax.grad(range_through(kind))).lower(values).compile()
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = resident_bytes("VmRSS")
    gradient(values).block_until_ready()
    print(resident_bytes("VmHWM") - before)


def memory():
    # With a fixed threshold, glibc maps each large array anew, and so cannot hide one in what the compiler has freed.
    environment = processes.checkout(MALLOC_MMAP_THRESHOLD_=str(2**17))
    for kind in FIELDS:
        command = [sys.executable, __file__, "--memory", kind]
        rise = int(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)
        fields = rise / (8 * np.prod(FIELD_OF_24_MB))
        yield f"Its memory for a field of 24 MB, in fields: {kind}", fields, f"{rise / 1e6:.0f} MB"


# Networks


def network_of(depth, width):
    return eqx.nn.MLP(3, "scalar", width, depth, jnp.tanh, key=jax.random.key(0))


def observation(speed, altitude, vertical_speed):
    return jnp.array([speed / 3e3 - 1, altitude / 5e4 - 1, vertical_speed / 1e3])


def observe(now):
    return observation(now.speed, now.altitude, now.vertical_speed)


def bank_from(network, seen):
    return 1 + 0.5 * jnp.tanh(network(seen))


class Law(jf.AbstractLaw):
    commands = ("bank",)
    network: eqx.nn.MLP = eqx.field(kw_only=True)

    def __call__(self, state, now):
        return {"bank": bank_from(self.network, observe(now))}, state


def range_with_law(network):
    return finals(ENTRY.replace({"guidance.law": Law(network=network, period=PERIOD)}), "downrange").mean()


def range_steered_from_outside(network):
    """The work is the same as the law's. The flight differs a little, since a law turns to each command gradually."""

    def fly(angle):
        scenario = ENTRY.replace({"initial.flight_path_angle": angle})

        def steer(carry, _):
            state, seen = carry
            flight = jf.advance(scenario.replace({"guidance.bank": bank_from(network, seen)}), state, PERIOD, peaks=[])
            return (flight.state, observe(flight.final)), flight.final.downrange

        start = scenario.initial
        first = jf.initial_state(scenario), observation(start.speed, start.altitude, start.speed * jnp.sin(angle))
        _, ranges = jax.lax.scan(steer, first, length=round(END / PERIOD))
        return ranges[-1]

    return jax.vmap(fly)(ANGLES).mean()


def with_gradient(loss):
    return eqx.filter_jit(eqx.filter_value_and_grad(loss))


def relative_error(gradient, truth):
    found, wanted = (ravel_pytree(tree)[0] for tree in (gradient, truth))
    return float(jnp.linalg.norm(found - wanted) / jnp.linalg.norm(wanted))


def law():
    network = network_of(3, 256)
    runs = [waiting(with_gradient(loss), network) for loss in (range_with_law, range_steered_from_outside)]
    inside, outside = racing.best_times(*runs, rounds=5)
    yield (
        "A law of 3 × 256, over the same network outside the flight",
        inside / outside,
        f"{inside:.2f} s, {outside:.2f} s",
    )


class Force(jf.AbstractComponent):
    network: eqx.nn.MLP

    def force(self, state, now):
        return now.air_velocity.unit() * (-now.dynamic_pressure * self.network(observe(now)))


def ends_by_jaxflight(scenario, network, tolerance):
    changes = {"vehicle.components.residual": Force(network), "solver.tolerance": tolerance}
    return finals(scenario.replace(changes), "position")


def plain_rates(scenario, network, state):
    """Give the same equations for one vector of position and velocity, in planet-fixed axes."""
    planet, vehicle, bank = scenario.planet, scenario.vehicle, scenario.guidance.bank
    position, velocity = Vector(*state[:3]), Vector(*state[3:])
    altitude = planet.ellipsoid.altitude(position)
    up = planet.ellipsoid.up(position)
    speed = jnp.sqrt(velocity.dot(velocity))
    forward = velocity * (1 / speed)
    level = forward.cross(position)
    right = level * jax.lax.rsqrt(level.dot(level))
    lift_direction = right.cross(forward) * np.cos(bank) + right * np.sin(bank)

    pressure_per_mass = 0.5 * scenario.atmosphere.density_at(altitude) * speed**2 / vehicle.mass
    drag_area = vehicle.reference_area * vehicle.aero.drag + network(observation(speed, altitude, velocity.dot(up)))
    force_area = lift_direction * (vehicle.reference_area * vehicle.aero.lift) - forward * drag_area
    return jnp.stack([*velocity, *(planet.free_fall(position, velocity) + force_area * pressure_per_mass)])


def ends_by_diffrax(scenario, solver, network, tolerance):
    adjoint = diffrax.RecursiveCheckpointAdjoint(CHECKPOINTS)
    term = diffrax.ODETerm(lambda t, state, network: plain_rates(scenario, network, state))
    options = {"stepsize_controller": diffrax.PIDController(tolerance, tolerance * 1e3), "adjoint": adjoint}

    def fly(angle):
        radius = scenario.planet.radius + scenario.initial.altitude
        speed = scenario.initial.speed
        start = jnp.array([radius, 0, 0, speed * jnp.sin(angle), speed * jnp.cos(angle), 0])
        return diffrax.diffeqsolve(term, solver, 0, END, 10.0, start, network, **options).ys[0, :3]

    return jax.vmap(fly)(ANGLES)


class Side:
    """One way to fly a network's force, which is the function `ends_of(network, tolerance)`."""

    def __init__(self, ends_of, network):
        self._network = network
        self._fly = eqx.filter_jit(ends_of)
        # The loss is how far east the flights end, on average.
        self._gradient = with_gradient(lambda *args: ends_of(*args)[:, 1].mean())

    def ends(self, tolerance):
        return self._fly(self._network, jnp.array(tolerance))

    def run_at(self, tolerance):
        return waiting(self._gradient, self._network, jnp.array(tolerance))

    def run_within(self, accuracy, true_ends):
        """Give the run at the loosest tolerance that ends every flight within so many metres of the truth."""
        for tolerance in TOLERANCES:
            if racing.miss(self.ends(tolerance), true_ends) <= accuracy:
                return self.run_at(tolerance)
        raise RuntimeError("no tolerance is accurate enough")


def race_diffrax(scenario):
    """Diffrax gets the quicker of two solvers. The truth is our own flight at 1e-14."""
    network = network_of(2, 128)
    ours = Side(functools.partial(ends_by_jaxflight, scenario), network)
    solvers = {"Tsit5": diffrax.Tsit5(), "Dopri8": diffrax.Dopri8()}
    peers = {
        name: Side(functools.partial(ends_by_diffrax, scenario, solver), network) for name, solver in solvers.items()
    }
    true_ends = ours.ends(1e-14)
    _, true_gradient = ours.run_at(1e-14)()

    default = float(scenario.solver.tolerance)
    if not racing.miss(ours.ends(default), true_ends) <= DEFAULT_ACCURACY:
        raise RuntimeError("the default tolerance is less accurate than what Diffrax is held to")
    races = [
        ("1 µm", DEFAULT_ACCURACY, ours.run_at(default), ["Dopri8"]),  # Tsit5 takes several times as long for that.
        ("1 cm", racing.ACCURACY, ours.run_within(racing.ACCURACY, true_ends), list(solvers)),
    ]
    for label, accuracy, our_run, names in races:
        runs = {name: peers[name].run_within(accuracy, true_ends) for name in names}
        our_time, *times = racing.best_times(our_run, *runs.values(), rounds=3)
        their_time, best = min(zip(times, runs, strict=True))
        our_error, their_error = (relative_error(run()[1], true_gradient) for run in (our_run, runs[best]))
        errors = f"the gradients are within {our_error:.0e} and {their_error:.0e}"
        yield label, their_time / our_time, f"{our_time:.2f} s, {their_time:.2f} s by {best}; {errors}"


def force():
    # Diffrax does not know where the layers of the built-in air end, which costs it steps. Exponential air has none.
    smooth = ENTRY.replace({"atmosphere": jf.Exponential(0.02, 10e3)})
    for air, scenario in (("Mars's air", ENTRY), ("exponential air", smooth)):
        for accuracy, ratio, details in race_diffrax(scenario):
            yield f"A force of 2 × 128, times faster than plain Diffrax: {air}, to {accuracy}", ratio, details


# Noise


class NoisyLaw(Law):
    def __call__(self, state, now):
        seen = observe(now) + 0.01 * jax.random.normal(now.key, (3,))
        return {"bank": bank_from(self.network, seen)}, state


def print_time_of_first_step(kind):
    """Print how long a new process takes over the first step of a training, which is nearly all compiling."""
    law_class = Law if kind == "none" else NoisyLaw
    changes = {
        "guidance.law": law_class(network=network_of(2, 16), period=PERIOD),
        "dispersions": {"initial.flight_path_angle": jf.Normal(0.002)},
    }
    if kind == "all":
        changes |= {"wind.turbulence": jf.Turbulence(10.0, 50e3), "navigation.accelerometer.noise": 0.02}
    scenario = ENTRY.replace(changes)
    print(racing.seconds(lambda: jf.train(scenario, lambda flight: flight.final.downrange, steps=1)))


def noise():
    def first_step(kind):
        command = [sys.executable, __file__, "--first-step", kind]
        return float(subprocess.run(command, env=processes.checkout(), check=True, stdout=subprocess.PIPE).stdout)

    quiet, *noisy = np.min([list(map(first_step, ("none", "sensors", "all"))) for _ in range(3)], axis=0)
    for what, time in zip(("noisy sensors", "those, gusts and navigation"), noisy, strict=True):
        yield (
            f"The first step of training, over that with no noise: {what}",
            time / quiet,
            f"{time:.1f} s, {quiet:.1f} s",
        )


RACES = {"field": field, "memory": memory, "law": law, "force": force, "noise": noise}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--memory"]:
        print_memory_of_gradient(sys.argv[2])
        sys.exit()
    if sys.argv[1:2] == ["--first-step"]:
        print_time_of_first_step(sys.argv[2])
        sys.exit()
    for race in sys.argv[1:] or RACES:
        for name, figure, details in RACES[race]():
            print(f"{name:80}{figure:6.2f}   {details}", flush=True)
