"""IPOPT's C interface. The library is the one in CasADi's wheels, which exist for Linux, macOS and Windows."""

import ctypes
import functools
import importlib.util
from collections.abc import Mapping
from ctypes import CFUNCTYPE, c_bool, c_char_p, c_double, c_int, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from jaxflight.core.errors import InputError

# Arrays are passed by their addresses.
Function = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_void_p, c_void_p)
Constraints = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_void_p, c_void_p)
Jacobian = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_int, *[c_void_p] * 4)
Hessian = CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_double, c_int, c_void_p, c_bool, c_int, *[c_void_p] * 4)
Iteration = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)
SOLVED, ACCEPTABLE, LOCALLY_INFEASIBLE, STOPPED = 0, 1, 2, 5

_ARRAY = np.ctypeslib.ndpointer(np.float64, flags="C_CONTIGUOUS")
_SIGNATURES = {
    "CreateIpoptProblem": (
        c_void_p,
        [*[c_int, _ARRAY, _ARRAY] * 2, c_int, c_int, c_int, Function, Constraints, Function, Jacobian, Hessian],
    ),
    "FreeIpoptProblem": (None, [c_void_p]),
    "AddIpoptStrOption": (c_bool, [c_void_p, c_char_p, c_char_p]),
    "AddIpoptNumOption": (c_bool, [c_void_p, c_char_p, c_double]),
    "AddIpoptIntOption": (c_bool, [c_void_p, c_char_p, c_int]),
    "SetIntermediateCallback": (c_bool, [c_void_p, Iteration]),
    "IpoptSolve": (c_int, [c_void_p, _ARRAY, c_void_p, c_void_p, _ARRAY, _ARRAY, _ARRAY, c_void_p]),
}


@functools.cache
def _loaded() -> ctypes.CDLL | str:
    """The library, or why there is none. CasADi itself is not imported, which would take longer."""
    package = importlib.util.find_spec("casadi")
    if package is None or package.origin is None:
        return "the package casadi is not installed"
    folder, reason = Path(package.origin).parent, "casadi's folder has no such library"
    # Of several copies, CasADi's own plugin takes the one with the major version in its name.
    for pattern in ("libipopt.so.[0-9]", "libipopt.[0-9].dylib", "*ipopt-[0-9].dll", "libipopt.dylib", "*ipopt.dll"):
        for path in sorted(folder.glob(pattern)):
            try:
                library = ctypes.CDLL(str(path))
                for name, (result, arguments) in _SIGNATURES.items():
                    getattr(library, name).restype, getattr(library, name).argtypes = result, arguments
            except (OSError, AttributeError) as error:
                reason = str(error)
            else:
                return library
    return reason


def is_available() -> bool:
    return not isinstance(_loaded(), str)


def library() -> ctypes.CDLL:
    if isinstance(found := _loaded(), str):
        raise InputError(f'IPOPT cannot be loaded: {found}. Run "pip install casadi", or choose another solver.')
    return found


def set_options(problem: int, options: Mapping[str, str | int | float]) -> None:
    for name, value in options.items():
        add = getattr(library(), f"AddIpopt{ {str: 'Str', int: 'Int', float: 'Num'}[type(value)] }Option")
        if not add(problem, name.encode(), value.encode() if isinstance(value, str) else value):
            raise RuntimeError(f"IPOPT does not take the option {name} = {value!r}.")


def view(address: int, size: int, kind: Any = c_double) -> np.ndarray:
    return np.frombuffer((kind * size).from_address(address), kind) if size else np.zeros(0, kind)
