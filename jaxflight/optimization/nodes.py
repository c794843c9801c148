"""The nodes of multiple shooting, in minimal coordinates about a reference state.

Unit norms and the gauge would make the defects of a form's own coordinates rank-deficient. A node has instead its
radius, two angles across the sphere, its velocity in the frame that those carry along, the roll of b2 where σ counts
from it, and the plain entries such as the mass.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxflight.core.numerics import Scalar, cos_sin, safe_arctan2
from jaxflight.dynamics.layout import Layout
from jaxflight.frames import Axes, Vector
from jaxflight.parameterizations.euler import AbstractEulerForm

State = Float[Array, " state"]
Node = Float[Array, " node"]


def plain_entries(layout: Layout) -> list[str]:
    """A node keeps the reference's transient entries, which no longer matter."""
    return [name for name in layout.integrated if not name.startswith("b2.") and name not in layout.transient]


def _axis_entries(b2: Vector) -> dict[str, Scalar]:
    return {f"b2.{axis}": value for axis, value in b2._asdict().items()}


def _parts(layout: Layout, y: State) -> tuple[Vector, Vector, Vector | None, dict[str, Scalar]]:
    coordinates, entries = layout.unpack(tuple(y))
    b2 = layout.slot["b2"].state(entries) if "b2" in layout.slot else None
    if isinstance(layout.form, AbstractEulerForm):
        b2 = layout.form.b2(coordinates)
    return *layout.form.to_cartesian(coordinates), b2, entries


def converted(layout: Layout, other: Layout, y: State) -> State:
    """A state in another form."""
    position, velocity, b2, entries = _parts(layout, y)
    entries |= {} if b2 is None else _axis_entries(b2)
    return jnp.stack(other.pack(other.form.from_cartesian(position, velocity, b2), entries))


def _frame(first: Vector, toward: Vector) -> Axes:
    second = toward.across(first).unit()
    return Axes(first, second, first.cross(second))


def _home(position: Vector) -> Axes:
    up = position.unit()
    return _frame(up, Vector(0.0, 0.0, 1.0).where(abs(up.z) < 0.9, Vector(1.0, 0.0, 0.0)))


def state_of(layout: Layout, reference: State, node: Node, rolls: bool) -> State:
    position, velocity, b2, entries = _parts(layout, reference)
    home, radius = _home(position), position.norm()
    frame = _frame(home.compose(Vector(radius, node[1], node[2])).unit(), home.second)
    velocity = frame.compose(home.resolve(velocity) + Vector(*node[3:6]))
    if rolls and b2 is not None:
        b2 = _frame(velocity.unit(), frame.compose(home.resolve(b2))).compose(Vector(0.0, *cos_sin(node[6])))
        entries |= _axis_entries(b2)
    entries |= {name: entries[name] + each for name, each in zip(plain_entries(layout), node[6 + rolls :], strict=True)}
    coordinates = layout.form.from_cartesian(frame.first * (radius + node[0]), velocity, b2)
    return jnp.stack([jnp.asarray(each, float) for each in layout.pack(coordinates, entries)])


def node_of(layout: Layout, reference: State, y: State, rolls: bool) -> Node:
    """The inverse of `state_of`."""
    home_position, home_velocity, home_b2, home_entries = _parts(layout, reference)
    position, velocity, b2, entries = _parts(layout, y)
    home, radius = _home(home_position), home_position.norm()
    frame, (outward, *across) = _frame(position.unit(), home.second), home.resolve(position)
    node = [position.norm() - radius, *(radius * each / outward for each in across)]
    node += frame.resolve(velocity) - home.resolve(home_velocity)
    if rolls and b2 is not None and home_b2 is not None:
        _, cos, sin = _frame(velocity.unit(), frame.compose(home.resolve(home_b2))).resolve(b2)
        node.append(safe_arctan2(sin, cos))
    return jnp.stack(node + [entries[name] - home_entries[name] for name in plain_entries(layout)])
