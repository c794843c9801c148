"""The list of commands, and the one place where errors become exit codes."""

import atexit
import contextlib
import functools
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from jaxflight import __version__
from jaxflight.cli import answer, outputs
from jaxflight.core.errors import InputError, InputWarning

# Each is a module of this package, with a function `command`. A new command needs only its name here.
COMMANDS = ["run", "optimize", "sweep", "fit", "corridor", "montecarlo", "replay", "examples", "schema", "check"]

_BAD_INPUT = 2
# A shell's exit code is 128 plus the number of the signal: 2 for SIGINT, and 13 for SIGPIPE.
_INTERRUPTED = 130
_BROKEN_PIPE = 141
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _name in COMMANDS:
    app.command(_name)(importlib.import_module(f"jaxflight.cli.{_name}").command)

# Some versions of Typer bring their own copy of Click, so its errors are found through one that Typer exports.
_UsageError: Any = next(cls for cls in typer.BadParameter.__mro__ if cls.__name__ == "UsageError")


@app.callback(invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
def _options(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Simulate, optimize, fit and disperse the flight of a point mass. To start: jaxflight run capsule"""
    if version or context.invoked_subcommand is None:
        print(f"jaxflight {__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0 on success, 1 if the flight or study failed, and 2 on bad input."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _spare_the_collector()
    try:
        code = _run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        code = _INTERRUPTED
    except OSError as error:
        # Python flushes once more as it exits, which must not fail again.
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _BROKEN_PIPE
        answer.tell(f"error: {error}")
        return _BAD_INPUT
    if code == _INTERRUPTED:
        answer.tell("interrupted")
    return code


@functools.cache
def _spare_the_collector() -> None:
    """Make Python collect garbage seldom, and not at all as it exits.

    Imports and tracing make millions of objects that stay. Looking through them takes a sixth of a first run.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _run(arguments: list[str]) -> int:
    """Run a command and give its exit code, with each warning and each error of the input as one line."""
    with warnings.catch_warnings(), outputs.guarded():
        warnings.simplefilter("default", InputWarning)
        tell_once = functools.cache(answer.tell)  # The cache swallows a repeat of the same message.
        warnings.showwarning = lambda message, *_, **__: tell_once(f"warning: {message}")
        try:
            return app(arguments, prog_name="jaxflight", standalone_mode=False) or 0
        except SystemExit as stop:
            # Typer turns a broken pipe into exit code 1, which here would mean a failed flight.
            if isinstance(stop.__context__, BrokenPipeError):
                raise stop.__context__ from None
            raise
        except typer.Abort:
            return _INTERRUPTED
        except BrokenPipeError:  # It is an OSError, but no fault of the input.
            raise
        except (InputError, OSError) as error:
            cause = str(error)
        except _UsageError as error:
            command = error.ctx.command_path if error.ctx else "jaxflight"
            cause = f"{error.format_message()} See {command} --help."
    answer.tell(f"error: {cause}")
    if "--json" in arguments:
        answer.print_json({"status": f"invalid_input: {cause}"})
    return _BAD_INPUT
