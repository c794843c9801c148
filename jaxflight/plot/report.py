"""One self-contained HTML page for a result: key figures, plots and inputs."""

import base64
import contextlib
import io
import os
from collections.abc import Mapping
from importlib import resources

import jinja2
from matplotlib.figure import Figure

import jaxflight
from jaxflight.core.errors import InputError, printable
from jaxflight.core.inputs import replace
from jaxflight.core.tables import Result
from jaxflight.io.atomic import atomic_path, check_target
from jaxflight.io.scenario import dumps
from jaxflight.plot.files import render
from jaxflight.plot.gallery import figures_of
from jaxflight.plot.html_tables import HtmlTable
from jaxflight.scenario.printing import input_rows
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.scenario_flight import with_scenario

FORMAT = 1


def write_report(
    result: Result, path: str | os.PathLike, scenario: Scenario | None = None, *, title: str | None = None
) -> None:
    """Write an HTML page of inputs, figures and plots, which needs no other file, no network and no script.

    Args:
        result: A flight with its trajectory, an optimum, a fit, a campaign, a sweep or a corridor.
        path: The HTML file to write, whole or not at all.
        scenario: The scenario whose inputs to list. An optimum, a fit, a campaign and a sweep know their own, and a
            corridor cannot do without one.
        title: The heading of the page.

    Examples:
        >>> capsule = jf.load_example("capsule")
        >>> jf.write_report(jf.simulate(capsule, trajectory=True), "flight.html", capsule)
    """
    check_target(path)
    if not isinstance(scenario, Scenario | None):
        raise InputError(f"scenario takes a Scenario, not {type(scenario).__name__}.")
    if not isinstance(result, Result):
        raise InputError(
            "a report is of a flight, an optimum, a fit, a campaign, a sweep or a corridor, "
            f"not {type(result).__name__}."
        )
    if scenario is None:
        with contextlib.suppress(InputError):  # A campaign's folder cannot hold a scenario with Python code in it.
            scenario = getattr(result, "scenario", None)
    write_page(result, figures_of(result, scenario), path, scenario, title)


def write_page(
    result: Result, figures: Mapping[str, Figure], path: str | os.PathLike, scenario: Scenario | None, title: str | None
) -> None:
    """Write the page of a result whose figures have been drawn."""
    result = with_scenario(result, scenario)
    tables = result.tables()
    # The main picture says what kind of result it is, or else the first table.
    kind = next(iter([*figures, *(table.title for table in tables)]), "Result")
    page = _load_template().render(
        title=title or kind,
        kind=kind,
        status=result.to_dict()["status"],
        tables=[HtmlTable.of(table) for table in tables if table.rows],
        images={heading: _encode_image(figure) for heading, figure in figures.items()},
        inputs=[] if scenario is None else list(input_rows(scenario)),
        source=None if scenario is None else _scenario_file(scenario),
        version=jaxflight.__version__,
        format=FORMAT,
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, "utf-8")


def _load_template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_escape_control_characters,
    )
    return environment.from_string(resources.files("jaxflight.plot").joinpath("report.html").read_text("utf-8"))


def _escape_control_characters(value: object) -> str:
    return "\n".join(map(printable, str(value).split("\n")))


def _scenario_file(scenario: Scenario) -> str | None:
    """Give a scenario as TOML, or None if it holds Python code."""
    try:
        return dumps(replace(scenario, fit=None))  # A fit's flight log may have a million rows.
    except InputError:
        return None


def _encode_image(figure: Figure) -> str:
    """Give a figure as an SVG in Base64. As an image it can run nothing, and its ids cannot clash with another's."""
    svg = io.BytesIO()
    render(figure, svg, "svg")
    return base64.b64encode(svg.getvalue()).decode()
