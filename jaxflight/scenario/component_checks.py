"""The checks of a phase's components: the mistakes that a user's class may have, and what the solver cannot fly."""

from difflib import get_close_matches

import jax

from jaxflight.core.errors import InputError, suggestion
from jaxflight.dynamics.component import AbstractComponent
from jaxflight.dynamics.components import BUILT_IN
from jaxflight.dynamics.controls import inputs_steered_by
from jaxflight.dynamics.hooks import defines, switches_of
from jaxflight.scenario.resolved import ResolvedPhase, lacks_part
from jaxflight.vehicle.vehicle import USER_COMPONENTS

_MAIN_METHODS = ("initial_state", "rates", "force", "mass_rate")
_STEERABLE = ("bank", "angle_of_attack", "throttle")
_LIKENESS_OF_A_TYPO = 0.85


def component_classes(phase: ResolvedPhase) -> dict[str, type[AbstractComponent]]:
    """Give, by name, the class of each component that a phase may have."""
    classes: dict[str, type[AbstractComponent]] = {
        name: kind for _, name, kind in BUILT_IN if not lacks_part(phase.scenario, name)
    }
    for label, component in phase.scenario.vehicle.user_components.items():
        classes[USER_COMPONENTS + label] = type(component)
    return classes


def check_components(phase: ResolvedPhase) -> None:
    """Raise InputError for a component that cannot be flown as it is."""
    for label, component in phase.scenario.vehicle.user_components.items():
        name = f"{phase.prefix}{USER_COMPONENTS}{label}"
        if not isinstance(component, AbstractComponent):
            raise InputError(f"{name} must be an AbstractComponent, not {type(component).__name__}.")
        if not label or "." in label:
            raise InputError(f"{name}: the name of a component must have no dot in it.")
        _check_methods(name, component)

    if phase.scenario.solver.adjoint is not None:
        for name, kind in component_classes(phase).items():
            if defines(kind, "update"):
                cause = f"{name} changes its state in jumps, which diffeqsolve cannot do"
                raise InputError(f"{phase.where}{cause}. Leave out solver.adjoint.")


def _check_methods(name: str, component: AbstractComponent) -> None:
    kind = type(component).__name__
    if not any(defines(component, method) for method in _MAIN_METHODS):
        for method in vars(type(component)):
            for meant in get_close_matches(method, _MAIN_METHODS, 1, _LIKENESS_OF_A_TYPO):
                cause = f"{kind} does nothing, since `{method}` is never called"
                raise InputError(f'{name}: {cause}. Did you mean "{meant}"?')

    has_state = bool(jax.tree.leaves(component.initial_state()))
    if has_state and not (component.discrete or defines(component, "rates")):
        raise InputError(f"{name} has a state, so {kind} needs a method `rates` that gives the rate of each entry.")
    if defines(component, "update") != defines(component, "next_update"):
        raise InputError(f"{name}: {kind} needs both `update` and `next_update`, or neither.")
    if switches_of(component) and not (defines(component, "boundaries") or defines(component, "break_times")):
        raise InputError(f"{name} has a switch, so {kind} needs `boundaries` or `break_times` to say where it flips.")
    for control in inputs_steered_by(component):
        if control not in _STEERABLE:
            raise InputError(f'{name} cannot steer "{control}". {suggestion(control, _STEERABLE)}')
