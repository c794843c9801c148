"""A differentiable simulator of a point mass in atmospheric flight.

`__init__.pyi` lists the public names. Each loads on first use, so that `jaxflight --help` need not import JAX.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
