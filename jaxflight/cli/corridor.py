"""`jaxflight corridor`."""

import math
from typing import Any

from jaxflight.cli import common, run
from jaxflight.cli.pictures import Pictures, PlotOption, ReportOption
from jaxflight.cli.summary import figure

_UNITS = {
    **dict.fromkeys(("overshoot", "undershoot", "width"), "deg"),
    **{"load": "g0", "heat_rate": "W/m^2", "heat_load": "J/m^2"},
}


def command(
    file: common.FileArgument,
    settings: common.SetOption = None,
    plot: PlotOption = None,
    page: ReportOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Find the entry angles between which an aerocapture can reach its apoapsis."""
    pictures = Pictures.checked(plot, page, file)
    scenario = common.load_scenario(file, settings)
    from jaxflight.cli import cache
    from jaxflight.io.scenario.document import located
    from jaxflight.studies.corridor import checked_entry, solve_corridor

    with located(file):
        result = cache.call(solve_corridor, checked_entry(scenario))
    pictures.write(result, scenario, lambda: _figures(result, scenario))
    report: dict[str, Any] = {"status": str(result.status)}
    for name, unit in _UNITS.items():
        value = getattr(result, name)
        value = math.nan if value is None else math.degrees(value) if unit == "deg" else float(value)
        report[name] = value if math.isfinite(value) else None
    limited_by = None if report["undershoot"] is None else str(result.limited_by)
    report |= {"limited_by": limited_by, "frame": scenario.initial.frame, "units": _UNITS}
    common.finish(report, as_json, lambda: _summarize(report))


def _figures(result: Any, scenario: Any) -> dict[str, Any]:
    """The limits are flown through the cache of compiled flights."""
    from jaxflight.plot.corridors import flown_corridor
    from jaxflight.studies.corridor import limiting_scenarios

    flights = {side: run.fly_for_pictures(each) for side, each in limiting_scenarios(scenario, result).items()}
    return {"Corridor": flown_corridor(result, scenario, flights)}


def _summarize(report: dict[str, Any]) -> None:
    if report["undershoot"] is None:
        print("There is no corridor.")
        return
    opening = "The corridor" if report["status"] == "ok" else "There is no corridor. Its limits"
    print(f"{opening}, in {report['frame']} entry angles, with the steep side set by {report['limited_by']}:\n")
    rows = [(name, figure(report[name], unit), unit) for name, unit in _UNITS.items() if report[name] is not None]
    common.print_table(rows, "<>")
