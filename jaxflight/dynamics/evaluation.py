"""Values of an instant that are computed when they are first read, and the error for one that depends on itself."""

import contextlib
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxflight.core.errors import InputError


@contextlib.contextmanager
def computing(instant: object, name: str) -> Iterator[None]:
    """Note that a quantity or an input of an instant is being computed, and refuse to start on it a second time."""
    pending: list[str] = vars(instant).setdefault("_pending", [])
    if name in pending:
        raise InputError(_circle_message(pending[pending.index(name) :]))
    pending.append(name)
    try:
        yield
    finally:
        pending.pop()


def _circle_message(circle: list[str]) -> str:
    names = [name for name in circle if not name.startswith("_")]
    # The user can change only an input, so the message starts at one.
    first = next((place for place, name in enumerate(names) if "." in name or name == "wind"), 0)
    names = names[first:] + names[:first]
    chain = ", which needs ".join([*names[1:], names[0]])
    return f"{names[0]} reads a quantity that depends on it: it needs {chain}. Let one of them read something else."


class _Computed(functools.cached_property):
    def __get__(self, instant: object, owner: type | None = None) -> object:  # pyright: ignore[reportIncompatibleMethodOverride]
        if instant is None:
            return self
        with computing(instant, self.func.__name__):
            return super().__get__(instant, owner)


if TYPE_CHECKING:
    computed = functools.cached_property
else:
    computed = _Computed
