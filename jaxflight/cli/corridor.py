"""`jaxflight corridor`."""

from typing import TYPE_CHECKING

from jaxflight.cli import answer, run, start
from jaxflight.cli.pictures import Pictures, PlotOption, ReportOption
from jaxflight.cli.summary import figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxflight.cli.reports import Report
    from jaxflight.corridor.corridor import CorridorResult
    from jaxflight.scenario.scenario import Scenario


def command(
    file: start.FileArgument,
    settings: start.SetOption = None,
    plot: PlotOption = None,
    page: ReportOption = None,
    as_json: answer.JsonOption = False,
) -> None:
    """Find the entry angles between which an aerocapture can reach its apoapsis."""
    pictures = Pictures.checked(plot, page, file)
    scenario = start.load_scenario(file, settings)
    from jaxflight.cli import cache
    from jaxflight.cli.reports import corridor_report
    from jaxflight.corridor.corridor import checked_entry, solve_corridor
    from jaxflight.io.scenario.document import located

    with located(file):
        result = cache.call(solve_corridor, checked_entry(scenario))
    pictures.write(result, scenario, lambda: _figures(result, scenario))
    report = corridor_report(result, scenario.initial.frame)
    if result.ok:
        _warn_of_excursions(result, scenario)
    answer.finish(report, as_json, lambda: _summarize(report, scenario))


def _warn_of_excursions(result: "CorridorResult", scenario: "Scenario") -> None:
    """The search keeps no account of the tables, so its two limits are flown again if there are any."""
    from jaxflight.corridor.corridor import limiting_scenarios
    from jaxflight.scenario.resolved import Resolved
    from jaxflight.simulation.excursions import excursions

    for side, limit in limiting_scenarios(scenario, result).items() if Resolved(scenario).watched else ():
        for each in excursions(limit, run.fly(limit)):
            answer.tell(f"warning: at the {side} limit, {each}")


def _figures(result: "CorridorResult", scenario: "Scenario") -> "dict[str, Figure]":
    """The limits are flown through the cache of compiled flights."""
    from jaxflight.corridor.corridor import limiting_scenarios
    from jaxflight.plot.corridors import flown_corridor

    flights = {side: run.fly_for_pictures(each) for side, each in limiting_scenarios(scenario, result).items()}
    return {"Corridor": flown_corridor(result, scenario, flights)}


def _summarize(report: "Report", scenario: "Scenario") -> None:
    if report["undershoot"] is None:
        print("There is no corridor.")
        return
    opening = "The corridor" if report["status"] == "ok" else "There is no corridor. Its limits"
    print(f"{opening}, in {report['frame']} entry angles, with the steep side set by {report['limited_by']}:\n")
    rows = [
        (name, figure(report[name], unit), unit) for name, unit in report["units"].items() if report[name] is not None
    ]
    answer.print_table(rows, "<>")
    corridor = scenario.corridor
    if corridor is not None and corridor.beta_ratio is not None and corridor.beta_ratio > 1:
        remedy = "Set corridor.max_load to bound it." if corridor.max_load is None else "It keeps to corridor.max_load."
        if report["status"] == "ok" and report["limited_by"] != "max_load":
            print(f"\nThe load is that of the two limits. A flight between them may take more. {remedy}")
