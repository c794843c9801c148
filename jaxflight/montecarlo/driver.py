"""`monte_carlo` and `load_campaign`: running a campaign into memory or a folder, resuming it, and opening it again."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxflight
from jaxflight import limits
from jaxflight.core.errors import InputError, InputWarning, warn
from jaxflight.core.inputs import whole
from jaxflight.io.scenario import loads
from jaxflight.montecarlo import cluster
from jaxflight.montecarlo.campaign import Campaign
from jaxflight.montecarlo.design import Design, Rows, fly_here
from jaxflight.montecarlo.folder import Folder, claimed
from jaxflight.montecarlo.manifest import Manifest
from jaxflight.montecarlo.progress import showing_progress
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.misfires import has_steps

PART_ROWS = 8192
# The releases that flew some scenarios otherwise: past the ends of an atmosphere's table, or in a long skip.
_SINCE_CORRECTED = ("0.1.0", "0.2.0")


def monte_carlo(
    scenario: Scenario,
    samples: int,
    *,
    seed: int = 0,
    out: str | os.PathLike | None = None,
    outputs: Sequence[str] | None = None,
    sampling: str = "random",
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> Campaign:
    """Fly samples of a scenario's dispersions. A sample's inputs depend on the seed and its index alone.

    Args:
        scenario: A scenario with `dispersions`.
        samples: The number of flights.
        seed: The seed from which every sample is drawn.
        out: A folder for the rows, which then take no memory. The same call resumes there, and more samples extend it.
        outputs: The dotted names of what to compute. Default: each final scalar and the main peaks. The final place is
            always among them.
        sampling: "random", or "sobol" for points that are spread more evenly.
        workers: The number of threads on this machine. Default: all cores and devices.
        scheduler: A Dask Client, or a scheduler's address, to fly on a cluster instead.
        progress: Whether to show progress on standard error. Default: a bar in a terminal or a notebook, and elsewhere
            a line now and then once the campaign has taken 10 s.

    Returns:
        The campaign, with its columns and statistics in SI units and radians.

    Examples:
        >>> campaign = jf.monte_carlo(jf.load_example("capsule"), 200, outputs=["peak.load"])
        >>> print(campaign.failed, f"{campaign.statistics['peak.load'].mean:.1f} g")
        0 3.3 g
    """
    samples = whole("samples", samples, 1, limits.SAMPLES)
    workers = None if workers is None else whole("workers", workers, 1, 4096)
    if workers is not None and scheduler is not None:
        raise InputError("workers counts threads on this machine, so it does not go with a scheduler.")
    design = Design.checked(scenario, seed, sampling, outputs)
    if out is not None:
        design = _as_begun(design, _path(out), [outputs] if isinstance(outputs, str) else outputs or ())

    nominal = functools.cache(functools.partial(design.fly_nominal, workers))
    with contextlib.ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connected(scheduler))
        memory: dict[range, Rows] = {}
        folder, stored, rows_each, keep = None, [], PART_ROWS, memory.__setitem__
        if out is not None:
            folder, stored = stack.enter_context(claimed(_path(out), Manifest.of(design, samples, PART_ROWS)))
            _check_same_flights(folder, stored, design)
            if not stored or Manifest.read(folder.path) != folder.manifest:
                folder.manifest.write(folder.path)
            rows_each, keep = folder.manifest.part_rows, folder.write
        parts = [range(start, min(start + rows_each, samples)) for start in range(0, samples, rows_each)]
        reached = {part.start: part.stop for part in stored}
        missing = list(filter(None, (range(reached.get(part.start, part.start), part.stop) for part in parts)))
        flown: Any = fly_here(design, missing, workers) if client is None else cluster.fly_on(client, design, missing)
        advance = stack.enter_context(showing_progress(samples, samples - sum(map(len, missing)), progress))
        # It is flown first, so that its warnings come before the long work.
        if missing and has_steps(design.scenario):
            for message in nominal().misfires:
                warn(f"in the nominal flight, {message}")
        _keep_all(stack.enter_context(contextlib.closing(flown)), keep, advance)

    def nominal_ending() -> str | None:
        return nominal().ended_by

    if folder is not None:
        return _with_warnings(_stored(folder, parts, lambda: design.scenario, nominal_ending))

    def read(names: Sequence[str]) -> Iterator[Rows]:
        return ({name: memory[part][name].copy() for name in names} for part in parts)

    planet = float(scenario.planet.radius), float(scenario.planet.flattening)
    about = design.seed, sampling, design.columns, planet, design.double
    return _with_warnings(Campaign(*about, read, lambda: design.scenario, nominal_ending))


def _with_warnings(campaign: Campaign) -> Campaign:
    if campaign._landings.differ:
        warn(campaign._landings.warning())
    for name, count in campaign.excursions.items():
        body, _, kind = name.rpartition(".")
        column = f"{body}.final.outside_{kind}".lstrip(".")
        most = max(np.nanmax(rows[column], initial=0) for rows in campaign.parts(column))
        warn(
            f"{count:,} of {campaign.samples:,} samples left the table of {name}, and felt up to "
            f"{most:.0%} of their dynamic pressure outside it. "
            f"The column {column} shows which, and a replay of one says how far."
        )
    return campaign


def _as_begun(design: Design, folder: Path, asked: Sequence[str]) -> Design:
    """Another release may have added fewer outputs to those `asked` for, and its campaign goes on with what it has."""
    try:
        stored = Manifest.read(folder)
    except InputError:  # Either there is none, or claiming the folder will say what is wrong.
        return design
    if stored.version == jaxflight.__version__:
        return design
    kept = {name: each for name, each in design.outputs.items() if name in stored.columns or name in asked}
    return dataclasses.replace(design, outputs=kept)


def _path(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder) or "\0" in str(folder):
        raise InputError(f"a campaign's folder must be a path, not {folder!r}.")
    return Path(os.path.expanduser(folder))  # noqa: PTH111 (never raises)


def _keep_all(flown: Iterator[tuple[range, Rows]], keep: Callable[..., None], advance: Callable[[int], None]) -> None:
    """One part is written while the next is flown."""
    with ThreadPoolExecutor(1) as writer:
        writing = None
        for part, rows in flown:
            if writing is not None:
                writing.result()
            writing = writer.submit(keep, part, rows)
            advance(len(part))
        if writing is not None:
            writing.result()


def _check_same_flights(folder: Folder, stored: list[range], design: Design) -> None:
    """A manifest cannot vouch for Python code, nor for another release, so some stored samples are flown again."""
    manifest = folder.manifest
    same_release = manifest.version == jaxflight.__version__
    if not stored or (manifest.scenario is not None and same_release):
        return
    part = stored[0][:256]
    precision = 1e-3 if not design.double else 1e-9 if same_release else 1e-6
    name = design.first_to_differ(np.array(part), folder.read(part, list(manifest.columns)), precision)
    if name and manifest.version in _SINCE_CORRECTED and manifest.scenario is not None:
        warn(
            f"{folder.path} was begun by jaxflight {manifest.version}, and its stored {name} is not what this release "
            "gives for the same samples. The stored rows are kept as they are, so old and new rows will be mixed. "
            "For rows that all agree, use another folder."
        )
    elif name:
        cause = "the scenario's code" if same_release else "jaxflight's version"
        raise InputError(
            f"{folder.path} holds another campaign: {cause} has changed, and its samples now give another "
            f"{name}. Nothing was changed. Use another folder."
        )


def _stored(
    folder: Folder, parts: list[range], scenario: Callable[[], Scenario], nominal_ending: Callable[[], str | None]
) -> Campaign:
    def read(names: Sequence[str]) -> Iterator[Rows]:
        return (folder.read(part, names) for part in parts)

    about = folder.manifest
    return Campaign(
        about.seed, about.sampling, about.columns, about.planet, about.double, read, scenario, nominal_ending
    )


def load_campaign(folder: str | os.PathLike) -> Campaign:
    """Open the folder of a campaign. One that is unfinished gives the samples that it has, with a warning.

    Args:
        folder: The folder that `monte_carlo` was given as `out`, or `jaxflight montecarlo` as `--out`.

    Returns:
        The campaign, which reads its rows from the folder as it needs them.

    Examples:
        >>> _ = jf.monte_carlo(jf.load_example("capsule"), 200, out="results", outputs=["peak.load"])
        >>> jf.load_campaign("results").samples
        200
    """
    path = _path(folder)
    stored = Folder(path.absolute(), Manifest.read(path))
    parts, asked = stored.survey(), stored.manifest.samples
    if not parts:
        raise InputError(f"{path} holds no samples yet. Run its campaign again.")
    if (count := sum(map(len, parts))) < asked:
        warn(f"{path} is unfinished: it holds {count} of {asked} samples.")

    @functools.cache
    def scenario() -> Scenario:
        if stored.manifest.scenario is None:
            raise InputError(
                f"the scenario of {path} holds Python code, so it is not stored there. "
                "To join the two, call monte_carlo again with that scenario and folder."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # They were given when the campaign was begun.
            return loads(stored.manifest.scenario, stored.path)

    def nominal_ending() -> str | None:
        manifest = stored.manifest
        if manifest.scenario is None:
            return None
        with warnings.catch_warnings(), jax.enable_x64(manifest.double):
            warnings.simplefilter("ignore")  # They too were given when the campaign was begun.
            return Design.checked(scenario(), manifest.seed, manifest.sampling, []).fly_nominal().ended_by

    return _stored(stored, parts, scenario, nominal_ending)
