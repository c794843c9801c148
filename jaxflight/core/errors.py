"""The one exception for bad input, and the wording that its messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A scenario, file or argument that cannot be used. The message says where, why and what to do."""


class InputWarning(UserWarning):
    """Input that was used, but perhaps not as its author meant."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the line of the user's program that has led here."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("jaxflight.", "contextlib")):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Give a sentence that names the nearest of `known`, or lists them if none is near."""
    known = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), known, n=1)
    return f'Did you mean "{nearest[0]}"?' if nearest else f"Choose from: {', '.join(known)}."


def printable(text: object) -> str:
    """Give the text as one line in which nothing can steer a terminal, and which XML can hold."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in str(text))
