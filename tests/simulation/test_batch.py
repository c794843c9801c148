import subprocess
import sys
from math import radians

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflight as jf
from tests.scenarios import capsule, capsule_reference, on_the_ball

MASSES = np.linspace(3150, 3850, 2500)


def positions(masses, **options):
    return jf.simulate_batch(capsule(), {"vehicle.mass": masses}, ["final.position"], **options)


def test_each_row_is_its_own_flight():
    out = positions(MASSES)
    assert set(out) == {"final.position", "ok", "status"} and out["ok"].all()
    for row in (0, 1500, 2499):
        np.testing.assert_allclose(
            out["final.position"][row], capsule_reference(mass=MASSES[row]).position, atol=1e-3, rtol=0
        )


def test_rows_depend_on_neither_their_neighbours_nor_the_workers():
    whole = positions(MASSES)["final.position"]
    np.testing.assert_array_equal(positions(MASSES[::-7], workers=1)["final.position"], whole[::-7])
    assert positions([])["final.position"].shape == (0, 3)


def test_a_second_call_compiles_nothing(caplog):
    positions(MASSES)
    with jax.log_compiles():
        jf.simulate_batch(capsule().replace({"initial.speed": 7000}), {"vehicle.mass": MASSES[:77]}, ["final.position"])
    assert not caplog.records


def test_a_bad_sample_is_named_and_harms_no_other():
    masses = MASSES[:100].copy()
    masses[[17, 60]] = np.nan, -1
    good, out = masses > 0, positions(masses)
    np.testing.assert_array_equal(out["ok"], good)
    assert all("vehicle.mass" in out["status"].text[row] for row in (17, 60))
    np.testing.assert_array_equal(out["final.position"][good], positions(MASSES[:100])["final.position"][good])

    @jax.jit
    @jax.value_and_grad
    def loss(inputs):
        area, masses = inputs
        out = jf.simulate_batch(
            capsule().replace({"vehicle.reference_area": area}), {"vehicle.mass": masses}, ["final.altitude"]
        )
        return jnp.sum(jnp.where(good, out["final.altitude"] ** 2, 0))

    (value, gradient), (_, clean) = loss((10.0, masses)), loss((10.0, MASSES[:100]))
    assert np.isfinite(value) and gradient[0] == clean[0]
    np.testing.assert_array_equal(gradient[1], clean[1])
    assert gradient[0] == pytest.approx(float(loss((10.001, masses))[0] - loss((9.999, masses))[0]) / 0.002, rel=1e-6)


def test_samples_may_be_in_different_phases_and_the_landed_stay_landed():
    phases = [jf.Phase("low", jf.Until(altitude={"above": 100})), jf.Phase("high", jettison=10)]
    speeds = np.linspace(5, 100, 150)

    def fly(speed):
        return jf.simulate(on_the_ball(phases=phases).replace({"initial.speed": speed}), peaks=["altitude"])

    flights = jax.vmap(jax.vmap(fly))(speeds.reshape(3, 50))
    high = speeds**2 / 2 / 9.82 > 100
    np.testing.assert_array_equal(flights.phases["high"].reached.ravel(), high)
    np.testing.assert_array_equal(flights.final.mass.ravel(), np.where(high, 90, 100))
    np.testing.assert_allclose(flights.final.speed.ravel(), speeds, atol=1e-6)


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        ({"vehicle.mas": [1]}, None, 'Did you mean "vehicle.mass"'),
        ({"vehicle.mass": [1], "initial.speed": [1, 2]}, None, "differ in their number"),
        ({"vehicle.mass": 1.0}, None, "one number for each sample"),
        ({"vehicle.mass": ["heavy"]}, None, "one number for each sample"),
        ({"solver.parameterization": [1]}, None, "not a number"),
        ({}, None, "at least one input"),
        ({"vehicle.mass": [1]}, ["final.altitud"], 'Did you mean "altitude"'),
        ({"vehicle.mass": [1]}, ["altitude"], 'Did you mean "final.altitude"'),
        ({"vehicle.mass": [1]}, ["peak.position"], "not a scalar quantity"),
        ({"vehicle.mass": [1]}, ["peak.mach"], "atmosphere.speed_of_sound"),
        ({"vehicle.mass": [1]}, ["phases.coast.final.time"], 'no phase "coast"'),
    ],
)
def test_a_bad_request_is_refused(inputs, outputs, message):
    with pytest.raises(jf.InputError, match=message):
        jf.simulate_batch(capsule(), inputs, outputs)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_flights_lower_for_accelerators_with_no_call_to_the_host(platform):
    def batch(masses):
        return jf.simulate_batch(capsule(), {"vehicle.mass": masses}, ["peak.load"])["peak.load"].sum()

    def single(masses):
        return jf.simulate(capsule().replace({"vehicle.mass": masses[0]}), peaks=["load"]).peak.load

    for function in (single, batch, jax.grad(batch)):
        module = jax.export.export(jax.jit(function), platforms=[platform])(MASSES).mlir_module()
        assert "stablehlo.while" in module and "callback" not in module


SINGLE_PRECISION = """
import sys, warnings
import jax, numpy as np
import jaxflight as jf
from tests.scenarios import capsule

assert len(jax.devices()) == 2
inputs = {"initial.flight_path_angle": np.radians(np.linspace(-3.2, -2.8, 4096))}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    outs = [jf.simulate_batch(capsule(), inputs, ["final.position"]) for _ in range(2)]
assert [each.category for each in caught] == [jf.PrecisionWarning] and not jax.config.jax_enable_x64
assert outs[0]["ok"].all() and outs[0]["final.position"].dtype == np.float32

def end(angle):
    return jf.simulate(capsule().replace({"initial.flight_path_angle": angle}), peaks=[]).final.position

angles = inputs["initial.flight_path_angle"][:2]
assert jf.explain_backend(jax.pmap(end), angles) == "native"
for mapped in (jax.pmap(end), jax.vmap(end)):
    np.testing.assert_allclose(mapped(angles), outs[0]["final.position"][:2], atol=100, rtol=0)
np.save(sys.argv[1], outs[0]["final.position"])
"""


def test_single_precision_on_two_devices(tmp_path, monkeypatch, request):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    subprocess.run(
        [sys.executable, "-c", SINGLE_PRECISION, tmp_path / "ends.npy"], check=True, cwd=request.config.rootpath
    )
    ends, angles = np.load(tmp_path / "ends.npy"), np.linspace(-3.2, -2.8, 4096)
    for row in range(0, 4096, 179):
        miss = np.linalg.norm(ends[row] - capsule_reference(flight_path_angle=radians(angles[row])).position)

        assert miss < 50
