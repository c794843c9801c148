"""A JAX function of one case as a kernel for the CPU, with a case in each vector lane. It knows nothing of flight.

docs/native.md describes the way from a jaxpr to machine code.
"""

from jaxflight.native.backends import is_wanted, load, targets_in
from jaxflight.native.kernel import kernel, linear, opaque
from jaxflight.native.shards import by_shard

__all__ = ["by_shard", "is_wanted", "kernel", "linear", "load", "opaque", "targets_in"]
