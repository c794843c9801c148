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
from jaxflight import plot
from jaxflight.core.errors import InputError, printable
from jaxflight.core.inputs import replace
from jaxflight.corridor.corridor import CorridorResult
from jaxflight.estimation.result import Fit
from jaxflight.io.atomic import atomic_path, check_target
from jaxflight.io.scenario import dumps
from jaxflight.montecarlo.campaign import Campaign
from jaxflight.optimization.optimum import Optimum
from jaxflight.plot import tables
from jaxflight.plot.files import render
from jaxflight.scenario.printing import input_rows
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.results import Flight

FORMAT = 1
Result = Flight | Optimum | Fit | Campaign | CorridorResult


def write_report(
    result: Result, path: str | os.PathLike, scenario: Scenario | None = None, *, title: str | None = None
) -> None:
    """Write an HTML page of inputs, figures and plots, which needs no other file, no network and no script.

    Args:
        result: A flight with its trajectory, an optimum, a fit, a campaign or a corridor.
        path: The HTML file to write, whole or not at all.
        scenario: The scenario whose inputs to list. An optimum, a fit and a campaign know their own, and a corridor
            cannot do without one.
        title: The heading of the page.

    Examples:
        >>> capsule = jf.load_example("capsule")
        >>> jf.write_report(jf.simulate(capsule, trajectory=True), "flight.html", capsule)
    """
    check_target(path)
    if scenario is None and isinstance(result, Optimum | Fit | Campaign):
        with contextlib.suppress(InputError):  # A folder cannot hold a scenario with Python code in it.
            scenario = result.scenario
    if not isinstance(scenario, Scenario | None):
        raise InputError(f"scenario takes a Scenario, not {type(scenario).__name__}.")
    write_page(result, figures_of(result, scenario), path, scenario, title)


def figures_of(result: Result, scenario: Scenario | None) -> dict[str, Figure]:
    """By heading, the main one first."""
    if isinstance(result, Flight):
        return {"Flight": plot.flight(result)}
    if isinstance(result, Optimum):
        return {"Optimum": plot.optimum(result), "Flight": plot.flight(result.flight)}
    if isinstance(result, Fit):
        return {"Fit": plot.fit(result)} | ({"Flight": plot.flight(result.flight)} if result.data else {})
    if isinstance(result, Campaign):
        bodies = {f"Released in {name}": plot.campaign(body) for name, body in result.bodies.items()}
        return {"Campaign": plot.campaign(result)} | bodies
    if not isinstance(result, CorridorResult):
        kinds = "a flight, an optimum, a fit, a campaign or a corridor"
        raise InputError(f"a report is of {kinds}, not {type(result).__name__}.")
    if scenario is None:
        raise InputError("the report of a corridor needs its scenario, to fly the two limits.")
    return {"Corridor": plot.corridor(result, scenario)}


def write_page(
    result: Result, figures: Mapping[str, Figure], path: str | os.PathLike, scenario: Scenario | None, title: str | None
) -> None:
    if isinstance(result, Campaign):
        status = "ok" if result.failed < result.samples else "every sample failed"
        key_figures = tables.of_campaign(result)
    elif isinstance(result, Optimum):
        status, key_figures = result.status, tables.of_optimum(result)
    elif isinstance(result, Fit):
        status, key_figures = result.status, tables.of_fit(result)
    else:
        status = str(result.status)
        key_figures = tables.of_flight(result) if isinstance(result, Flight) else tables.of_corridor(result)
    if isinstance(result, Flight) and scenario is not None:
        warnings = tables.of_misfires(scenario, result), tables.of_excursions(scenario, result)
        key_figures = [*warnings, tables.of_rocket(scenario, result), *key_figures]
    source = None
    with contextlib.suppress(InputError):  # Python code has no TOML.
        source = scenario and dumps(replace(scenario, fit=None))  # A log may have a million rows.
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True, finalize=_as_text
    )
    page = environment.from_string(resources.files("jaxflight.plot").joinpath("report.html").read_text("utf-8")).render(
        title=title or next(iter(figures)),
        kind=next(iter(figures)),
        status=status,
        tables=[each for each in key_figures if each.rows],
        images={heading: _image(figure) for heading, figure in figures.items()},
        inputs=list(input_rows(scenario)) if scenario else [],
        source=source,
        version=jaxflight.__version__,
        format=FORMAT,
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, "utf-8")


def _as_text(value: object) -> str:
    return "\n".join(map(printable, str(value).split("\n")))


def _image(figure: Figure) -> str:
    """As an image, an SVG can run nothing, and its ids cannot clash with another's."""
    render(figure, svg := io.BytesIO(), "svg")
    return base64.b64encode(svg.getvalue()).decode()
