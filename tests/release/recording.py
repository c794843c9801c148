"""What the tests of this folder and the recorder share. Only public names and the command line are used."""

import contextlib
import io
import json
from pathlib import Path

from jaxflight.cli import main

HERE = Path(__file__).parent
RELEASES = ["0.1.0", "0.2.0"]


def printed(*arguments):
    """The standard output of a command that succeeds."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        code = main([str(each) for each in arguments])
    assert code == 0, f"jaxflight {arguments} exited with {code}: {out.getvalue()}"
    return out.getvalue()


def answer(*arguments):
    return json.loads(printed(*arguments, "--json"))


def stored(kind, release):
    return json.loads((HERE / f"{kind}-{release}.json").read_text("utf-8"))


def stored_campaign(release):
    return HERE / f"campaign-{release}"
