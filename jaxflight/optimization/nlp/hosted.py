"""An element whose values and Jacobian come from ordinary Python, such as figures of many flights.

A solver that is written in JAX reaches that code by a callback.
"""

import abc
import functools
import weakref
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight import native
from jaxflight.core.numerics import Flag
from jaxflight.optimization.nlp.elements import AbstractElement, Dual, LaneTable
from jaxflight.optimization.nlp.sparse import FlatArray
from jaxflight.optimization.nlp.tracing import Scalars

_functions: weakref.WeakValueDictionary[int, "AbstractHostFunction"] = weakref.WeakValueDictionary()


class AbstractHostFunction(abc.ABC):
    """A function of a vector, in NumPy.

    Attributes:
        error: What it has raised within a callback. That cannot pass through JAX, so its caller must raise it.
    """

    error: BaseException | None = None

    @abc.abstractmethod
    def values(self, inputs: np.ndarray) -> Float[np.ndarray, " outputs"]:
        """Give the outputs, which are NaN where the function has none."""

    @abc.abstractmethod
    def jacobian(self, inputs: np.ndarray) -> Float[np.ndarray, "outputs inputs"]:
        """Give the derivatives of the outputs."""

    def as_constants(self) -> np.ndarray:
        """Give the constants by which an element finds this function, so that all functions share compiled code."""
        handle = max(_functions, default=0) + 1
        while _functions.setdefault(handle, self) is not self:  # Another thread may have taken it.
            handle += 1
        return np.array([float(handle)])


class Hosted(AbstractElement):
    """The element for any host function of these sizes. A program may use it once, so all lanes share their inputs."""

    data_count = 0
    has_hessian = False

    def __init__(self, input_count: int, output_count: int):
        self.depends = np.ones((output_count, input_count), bool)

    def is_native(self, constants: FlatArray) -> bool:
        return False

    def run_in_blocks(self, constants: FlatArray, given: np.ndarray) -> np.ndarray:
        function = _functions[int(constants[0])]
        inputs = given[0, : self.input_count]
        directions = given[:, self.input_count : 2 * self.input_count]
        columns = self.result_columns
        results = np.zeros((len(given), columns.width))
        results[:, : columns.tangents] = function.values(inputs)
        if directions.any():
            results[:, columns.tangents : columns.gradient] = directions @ function.jacobian(inputs).T
        return results

    def _run_in_callback(self, constants: FlatArray, given: LaneTable) -> np.ndarray:
        constants = np.asarray(constants)
        given = np.asarray(given)
        function = _functions[int(constants[0])]
        try:
            if function.error is None:
                # It may be on another thread, which the caller's contexts do not reach.
                with jax.enable_x64(True), native.on_cpu():
                    return self.run_in_blocks(constants, given)
        except BaseException as error:
            function.error = error
        return np.full((len(given), self.result_columns.width), np.nan)

    @functools.cached_property
    def kernel(self) -> Callable[[FlatArray, Float[Array, "lanes given"]], Float[Array, "lanes results"]]:
        def call_back(constants: FlatArray, given: Array) -> Array:
            results = jax.ShapeDtypeStruct((len(given), self.result_columns.width), given.dtype)
            return jax.pure_callback(self._run_in_callback, results, constants, given)

        return call_back

    def evaluate(self, constants: FlatArray, data: Scalars, inputs: list[Array]) -> list[Array]:
        outputs, _ = self.differentiate(constants, data, Dual.constant(inputs), [], wants_gradient=False)
        return outputs.values

    def differentiate(
        self, constants: FlatArray, data: Scalars, inputs: Dual, weights: list[Array], wants_gradient: Flag
    ) -> tuple[Dual, Dual]:
        given = self.lane_table(jnp.stack(inputs.values)[None], jnp.stack(inputs.tangents)[None])
        results = list(jnp.unstack(self.kernel(constants, jnp.asarray(given))[0]))
        columns = self.result_columns
        outputs = Dual(results[: columns.tangents], results[columns.tangents : columns.gradient])
        return outputs, Dual.constant([jnp.zeros(())] * self.input_count)


@functools.lru_cache(maxsize=32)
def hosted_element(input_count: int, output_count: int) -> Hosted:
    return Hosted(input_count, output_count)
