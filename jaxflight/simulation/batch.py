"""`simulate_batch`: many flights, in chunks of one size, on all cores and devices."""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxflight import native
from jaxflight.core.closures import lift_closures
from jaxflight.core.curves import Polynomial, Table
from jaxflight.core.errors import InputError
from jaxflight.core.forks import refuse_if_forked
from jaxflight.core.inputs import as_array
from jaxflight.core.numerics import is_double, is_traced
from jaxflight.core.processor import usable_cores
from jaxflight.dynamics.status import Status
from jaxflight.scenario.outputs import default_outputs
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.compilation import Packed
from jaxflight.simulation.model import Model, packed_model_by_value

# The flights of one call of the compiled code.
_CPU_CHUNK = 2048
_ACCELERATOR_CHUNK = 65536
_TRACED_CPU_CHUNK = 8192

_Column = Float[Array | np.ndarray, "samples *shape"]
_Columns = Mapping[str, _Column]
# It is ordered, so that the outputs pass through JAX in the order in which they were asked for.
_Results = OrderedDict[str, Array | np.ndarray | Status]


def _fly_one(packed: Packed[Model], sample: _Columns, is_padding: Array) -> _Results:
    """A row of padding takes no step. Its results are zeros, where NaN would set off `jax_debug_nans`."""
    model = packed.unpack()
    results = OrderedDict(model.read(model.fly(sample, skip=is_padding)))
    return jax.tree.map(lambda leaf: jnp.where(is_padding, jnp.zeros_like(leaf), leaf), results)


def _fly_chunk(packed: Packed[Model], is_parallel: bool, columns: _Columns, is_padding: Array) -> _Results:
    fly_one = functools.partial(native.kernel(_fly_one, parallel=is_parallel), packed)
    return jax.vmap(fly_one)(columns, is_padding)


def _fly_traced(packed: Packed[Model], columns: _Columns, is_parallel: bool) -> _Results:
    """Traced flights go in chunks too, since a gradient holds a copy of each small shared input for each flight."""
    fly_in_chunks = functools.partial(_fly_in_chunks, packed.compiled(_fly_chunk, is_parallel))
    on_cpu = functools.partial(fly_in_chunks, _TRACED_CPU_CHUNK)
    if _sample_count(columns) <= _TRACED_CPU_CHUNK:
        return on_cpu(columns)
    # The code may be compiled for another kind of device than this machine's.
    return lax.platform_dependent(columns, cpu=on_cpu, default=functools.partial(fly_in_chunks, _ACCELERATOR_CHUNK))


def _fly_in_chunks(fly_chunk: Callable[[_Columns, ArrayLike], _Results], chunk: int, columns: _Columns) -> _Results:
    count = _sample_count(columns)
    if count <= chunk:
        return fly_chunk(columns, np.zeros(count, bool))
    rows = math.ceil(count / chunk) * chunk
    padded = {name: _pad(jnp, column, rows) for name, column in columns.items()}
    is_padding = jnp.arange(rows) >= count
    chunks = jax.tree.map(lambda column: column.reshape(-1, chunk, *column.shape[1:]), (padded, is_padding))
    results = lax.map(lambda inputs: fly_chunk(*inputs), chunks)
    return jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:])[:count], results)


def _sample_count(columns: _Columns) -> int:
    return len(next(iter(columns.values())))


def _pad(numerics: ModuleType, column: _Column, rows: int) -> _Column:
    """Repeat the last row, so that no model is given a number that the user did not give."""
    if len(column) == rows:
        return column
    last = column[-1] if len(column) else np.zeros(column.shape[1:])
    padding = numerics.broadcast_to(last, (rows - len(column), *column.shape[1:]))
    return numerics.concatenate([column, padding])


def _split_tables(scenario: Scenario, inputs: Mapping[str, Any]) -> tuple[Scenario, dict[str, ArrayLike]]:
    """Put the first of each stack of tables, such as `vmap` makes, in the scenario, and vary its arrays instead."""
    arrays = {}
    for name, given in inputs.items():
        if not isinstance(given, Table | Polynomial):
            arrays[name] = given
            continue
        is_table = isinstance(given, Table)
        values = given.value if is_table else given.polynomial
        if np.ndim(values) != (len(given.over) if is_table else 1) + 1:
            raise InputError(f"{name} needs a table for each sample. Put one that they all share in the scenario.")
        scenario = scenario.replace({name: jax.tree.map(lambda rows: rows[0], given)})
        arrays[f"{name}.{'value' if is_table else 'polynomial'}"] = values
        if is_table:
            others = dict(zip(given.over, given.points, strict=True), factor=given.factor, offset=given.offset)
            arrays |= {f"{name}.{key}": rows for key, rows in others.items() if _may_differ(rows)}
    return scenario, arrays


def _may_differ(rows: _Column | float | None) -> bool:
    return rows is not None and (is_traced(rows) or bool(np.ptp(np.asarray(rows), axis=0).any()))


def _as_columns(inputs: Mapping[str, ArrayLike]) -> dict[str, _Column]:
    if not inputs:
        raise InputError("simulate_batch needs at least one input to vary, with a row for each sample.")
    columns = {}
    for name, rows in inputs.items():
        column = as_array(rows if eqx.is_array(rows) or isinstance(rows, list | tuple) else np.asarray(rows))
        if not eqx.is_array(column) or column.dtype.kind != "f" or column.ndim == 0:
            raise InputError(f"{name} needs one number for each sample, or an array for each.")
        columns[name] = column
    if len({len(column) for column in columns.values()}) > 1:
        sizes = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
        raise InputError(f"the inputs differ in their number of samples: {sizes}.")
    return columns


def chunk_rows() -> int:
    """Give the number of flights in one call of the compiled code."""
    return _CPU_CHUNK if jax.local_devices()[0].platform == "cpu" else _ACCELERATOR_CHUNK


def usual_workers() -> int:
    """Give the usual number of threads: one for each core, or for each device."""
    devices = jax.local_devices()
    return max(len(devices), usable_cores() if devices[0].platform == "cpu" else 1)


def simulate_batch(
    scenario: Scenario,
    inputs: Mapping[str, ArrayLike],
    outputs: Sequence[str] | None = None,
    *,
    workers: int | None = None,
) -> dict[str, Any]:
    """Fly a scenario once for each row of `inputs`. It works under `jit`, `grad` and `jacfwd` too.

    Args:
        scenario: The scenario, which gives every input that does not vary.
        inputs: For each input that varies, by dotted name, an array in SI units or radians with a row for each sample.
        outputs: The dotted names of what to compute, such as "final.position", "peak.load" or
            "phases.coast.final.time". Default: each final quantity and the main peaks.
        workers: The number of threads to use. Default: one for each core, or for each device if there are several.

    Returns:
        Each output by its name, in SI units or radians and with a row for each sample, and also "ok" and "status".

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> out = jf.simulate_batch(ball, {"initial.speed": np.array([50.0, 100.0])}, outputs=["final.downrange"])
        >>> print(out["final.downrange"].round(), out["ok"])
        [ 870. 3488.] [ True  True]
    """
    refuse_if_forked()
    scenario, inputs = _split_tables(scenario, inputs or {})
    columns = _as_columns(inputs)
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}.")
    varied = {name: column.shape[1:] for name, column in columns.items()}
    if isinstance(outputs, str):
        outputs = [outputs]
    names = None if outputs is None else tuple(outputs)

    def choose_outputs(resolved: Resolved) -> list[str]:
        return [*(default_outputs(resolved) if names is None else names), "ok", "status"]

    if _is_transformed(scenario, columns):
        packed = Packed.of(Model.of(scenario, choose_outputs, varied))
        is_parallel = workers != 1
        results = native.by_shard(
            lambda shard: _fly_traced(shard[0], shard[1], is_parallel), (packed, columns), (False, True)
        )
    else:
        packed = packed_model_by_value(scenario, choose_outputs, ("batch", names), varied)
        results = _fly_threaded(packed, columns, workers)
    return dict(results)


def _is_transformed(scenario: Scenario, columns: _Columns) -> bool:
    """Say whether the batch is under a transformation of JAX, or in a mesh of devices."""
    leaves = jax.tree.leaves((scenario, columns))  # A scenario is slow to flatten, so that is done once.
    # Under a caller's jit, even a constant is traced.
    values = [lax.full((), 0.0), *jax.tree.leaves(lift_closures(leaves))]
    return any(map(is_traced, values)) or not jax.sharding.get_abstract_mesh().empty


def _fly_threaded(packed: Packed[Model], columns: _Columns, workers: int | None) -> _Results:
    """Every call has the same shapes, so nothing compiles again, and only a chunk for each thread is in flight."""
    columns = {name: np.asarray(column) for name, column in columns.items()}
    count = _sample_count(columns)
    chunk = chunk_rows()
    starts = range(0, max(count, 1), chunk)
    is_parallel = workers is None
    workers = min(workers or usual_workers(), len(starts))

    devices = jax.local_devices()
    placed = [jax.device_put(packed, device) for device in devices[:workers]] if len(devices) > 1 else [packed]
    flyers = [on_device.compiled(_fly_chunk, is_parallel) for on_device in placed]
    real = jnp.result_type(float)
    double = is_double()

    def fly_from(start: int) -> _Results:
        with jax.enable_x64(double):  # A caller's context does not reach other threads.
            part = {name: _pad(np, rows[start : start + chunk], chunk).astype(real) for name, rows in columns.items()}
            is_padding = np.arange(start, start + chunk) >= count
            return flyers[start // chunk % len(flyers)](part, is_padding)

    # The first call compiles, once, before the threads would each begin to.
    first = fly_from(0)
    results = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), first)

    def collect(start: int) -> None:
        flown = fly_from(start) if start else first
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(flown), strict=True):
            whole[start : start + chunk] = np.asarray(part)[: count - start]

    if workers == 1:
        for start in starts:
            collect(start)
    else:
        pool = ThreadPoolExecutor(workers)
        try:
            list(pool.map(collect, starts))
        finally:
            pool.shutdown(cancel_futures=True)
    return results
