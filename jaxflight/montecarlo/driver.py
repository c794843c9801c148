"""`monte_carlo` runs or resumes a campaign, in memory or in a folder, and `load_campaign` opens such a folder again.

The design is all that decides the samples: the scenario, the seed and the outputs. A part is a range of samples that is
stored as one file, and the manifest is the file that says which design a folder holds.
"""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

import jaxflight
from jaxflight import limits
from jaxflight.core.errors import InputError, InputWarning, warn
from jaxflight.core.inputs import replace, whole
from jaxflight.io.scenario import loads
from jaxflight.io.scenario.table_archives import write_archives
from jaxflight.montecarlo import cluster
from jaxflight.montecarlo.bounds import required_columns
from jaxflight.montecarlo.campaign import Campaign
from jaxflight.montecarlo.design import OUT_OF_REACH, Design, Rows, fly_here
from jaxflight.montecarlo.folder import Folder, claimed
from jaxflight.montecarlo.manifest import Manifest
from jaxflight.montecarlo.progress import showing_progress
from jaxflight.scenario.requirements import Requirement, resolve_requirements
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.misfires import has_steps

if TYPE_CHECKING:
    from distributed import Client

PART_ROWS = 8192
_MOST_WORKERS = 4096
_MOST_UNSTORED_PARTS = 8
_SAMPLES_FLOWN_AGAIN = 256
# These releases gave other results past the ends of an atmosphere's table, or in a long skip out of the air. A folder
# that one of them began may go on though its rows differ, with a warning.
_SINCE_CORRECTED = ("0.1.0", "0.2.0")
# How nearly samples that are flown again must give their stored rows
_PRECISION_IN_ONE_RELEASE = 1e-9
_PRECISION_ACROSS_RELEASES = 1e-6
_SINGLE_PRECISION = 1e-3


def monte_carlo(
    scenario: Scenario,
    samples: int,
    *,
    seed: int = 0,
    out: str | os.PathLike | None = None,
    outputs: Sequence[str] | None = None,
    sampling: str = "random",
    workers: int | None = None,
    scheduler: "Client | str | None" = None,
    progress: bool | None = None,
) -> Campaign:
    """Fly samples of a scenario's dispersions. A sample's inputs depend on the seed and its index alone.

    Args:
        scenario: A scenario with `dispersions`, or with noise.
        samples: The number of flights.
        seed: The seed from which every sample is drawn.
        out: A folder for the rows, which then take no memory. The same call resumes there, and more samples extend it.
        outputs: The dotted names of what to compute. Default: each final scalar and the main peaks. The final place is
            always among them, and so is any output that a requirement names.
        sampling: "random", or "sobol" for points that are spread more evenly.
        workers: The number of threads on this machine. Default: all cores and devices.
        scheduler: A Dask Client, or a scheduler's address, to fly on a cluster instead.
        progress: Whether to show progress on standard error. Default: a bar in a terminal or a notebook, and elsewhere
            a line now and then once the campaign has taken 10 s.

    Returns:
        The campaign, with its columns, statistics and `requirements` in SI units and radians.

    Examples:
        >>> campaign = jf.monte_carlo(jf.load_example("capsule"), 200, outputs=["peak.load"])
        >>> print(campaign.failed, f"{campaign.statistics['peak.load'].mean:.1f} g")
        0 3.3 g
    """
    samples = whole("samples", samples, 1, limits.SAMPLES)
    workers = None if workers is None else whole("workers", workers, 1, _MOST_WORKERS)
    if workers is not None and scheduler is not None:
        raise InputError("workers counts threads on this machine, so it does not go with a scheduler.")
    begun = None if out is None else _manifest_in(_as_path(out))
    design = Design.checked(scenario, seed, sampling, outputs, () if begun is None else begun.required_outputs)
    requirements = resolve_requirements(scenario)
    if begun is not None:
        asked_outputs = [outputs] if isinstance(outputs, str) else outputs or ()
        design = _with_outputs_as_begun(design, begun, [*asked_outputs, *required_columns(requirements)])

    fly_nominal = functools.cache(functools.partial(design.fly_nominal, workers))
    in_memory: dict[range, Rows] = {}
    with contextlib.ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connected(scheduler))
        folder = None
        stored_parts: list[range] = []
        if out is not None:
            folder, stored_parts = stack.enter_context(_open_folder(_as_path(out), design, samples, requirements))
        parts = _divide_into_parts(samples, PART_ROWS if folder is None else folder.manifest.part_rows)
        missing = _find_missing(parts, stored_parts)

        flown = fly_here(design, missing, workers) if client is None else cluster.fly_on(client, design, missing)
        stack.callback(flown.close)
        advance = stack.enter_context(showing_progress(samples, samples - sum(map(len, missing)), progress))
        # The nominal flight comes first, so that its warnings come before the long work. Its steps are its phases,
        # parachutes and engines, and a misfire is one that does not happen as meant, such as a chute that never opens.
        if missing and has_steps(design.scenario):
            for message in fly_nominal().misfires:
                warn(f"in the nominal flight, {message}")
        _store_all(flown, in_memory.__setitem__ if folder is None else folder.write, advance)

    def read(names: Sequence[str]) -> Iterator[Rows]:
        if folder is not None:
            return folder.read_each(parts, names)
        return ({name: in_memory[part][name].copy() for name in names} for part in parts)

    campaign = Campaign(
        design.seed,
        design.sampling,
        design.columns if folder is None else folder.manifest.columns,
        design.planet_shape,
        design.double,
        _read=read,
        _scenario=lambda: replace(design.scenario, requirements=scenario.requirements),
        _nominal_ending=lambda: fly_nominal().ended_by,
        _requirements=requirements,
        _progress=progress,
    )
    return _with_warnings(campaign)


def _divide_into_parts(samples: int, part_rows: int) -> list[range]:
    return [range(start, min(start + part_rows, samples)) for start in range(0, samples, part_rows)]


def _find_missing(parts: Iterable[range], stored_parts: Iterable[range]) -> list[range]:
    """Give the samples of each part that are not yet stored."""
    stored_up_to = {part.start: part.stop for part in stored_parts}
    rests = [range(stored_up_to.get(part.start, part.start), part.stop) for part in parts]
    return [rest for rest in rests if len(rest)]


@contextlib.contextmanager
def _open_folder(
    path: Path, design: Design, samples: int, requirements: Sequence[Requirement]
) -> Iterator[tuple[Folder, list[range]]]:
    """Claim a folder for a design, with its manifest up to date, and give the parts that it has."""
    with claimed(path, Manifest.of(design, samples, PART_ROWS, requirements)) as (folder, stored_parts):
        _check_same_flights(folder, stored_parts, design)
        if folder.manifest.scenario is not None:
            write_archives(design.scenario, folder.path)
        if not stored_parts or Manifest.read(folder.path) != folder.manifest:
            folder.manifest.write(folder.path)
        yield folder, stored_parts


def _with_warnings(campaign: Campaign) -> Campaign:
    """Warn of samples that end in different ways, whose law fell short, or that have left a table."""
    if campaign._landings.differ:
        warn(campaign._landings.warning())
    if OUT_OF_REACH in campaign.columns:
        short_count = sum(np.count_nonzero(rows[OUT_OF_REACH] > 0) for rows in campaign.parts(OUT_OF_REACH))
        if short_count:
            warn(
                f"in {short_count:,} of {campaign.samples:,} samples, the law cannot reach its goal. "
                f"The column {OUT_OF_REACH} shows which, and a replay of one says why."
            )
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


def _manifest_in(folder: Path) -> Manifest | None:
    try:
        return Manifest.read(folder)
    except InputError:  # Either there is none, or claiming the folder will say what is wrong.
        return None


def _with_outputs_as_begun(design: Design, stored: Manifest, asked: Sequence[str]) -> Design:
    """Leave out the default outputs that a campaign begun by another release lacks, so that it can go on."""
    if stored.version == jaxflight.__version__:
        return design
    kept = {name: column for name, column in design.outputs.items() if name in stored.columns or name in asked}
    return dataclasses.replace(design, outputs=kept, records_seeds="seed" in stored.columns)


def _as_path(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder) or "\0" in str(folder):
        raise InputError(f"a campaign's folder must be a path, not {folder!r}.")
    return Path(os.path.expanduser(folder))  # noqa: PTH111 (never raises)


def _store_all(
    flown: Iterable[tuple[range, Rows]], store: Callable[[range, Rows], None], advance: Callable[[int], None]
) -> None:
    """Store parts in their order while the next are flown. None is stored after one that has failed."""

    def store_after(earlier: Future[None] | None, part: range, rows: Rows) -> None:
        if earlier is not None:
            earlier.result()
        store(part, rows)

    with ThreadPoolExecutor(1) as writer:
        writings: deque[Future[None]] = deque()
        for part, rows in flown:
            writings.append(writer.submit(store_after, writings[-1] if writings else None, part, rows))
            while len(writings) > _MOST_UNSTORED_PARTS or (writings and writings[0].done()):
                writings.popleft().result()
            advance(len(part))
        if writings:
            writings[-1].result()


def _check_same_flights(folder: Folder, stored: list[range], design: Design) -> None:
    """Fly some stored samples again, since a manifest cannot vouch for Python code, nor for another release."""
    manifest = folder.manifest
    is_same_release = manifest.version == jaxflight.__version__
    if not stored or (manifest.scenario is not None and is_same_release):
        return
    precision = _PRECISION_IN_ONE_RELEASE if is_same_release else _PRECISION_ACROSS_RELEASES
    if not design.double:
        precision = _SINGLE_PRECISION
    samples = stored[0][:_SAMPLES_FLOWN_AGAIN]
    name = design.find_changed_column(np.array(samples), folder.read(samples, list(manifest.columns)), precision)
    if name and manifest.version in _SINCE_CORRECTED and manifest.scenario is not None:
        warn(
            f"{folder.path} was begun by jaxflight {manifest.version}, and its stored {name} is not what this release "
            "gives for the same samples. The stored rows are kept as they are, so old and new rows will be mixed. "
            "For rows that all agree, use another folder."
        )
    elif name:
        cause = "the scenario's code" if is_same_release else "jaxflight's version"
        raise InputError(
            f"{folder.path} holds another campaign: {cause} has changed, and its samples now give another "
            f"{name}. Nothing was changed. Use another folder."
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
    path = _as_path(folder)
    manifest = Manifest.read(path)
    stored = Folder(path.absolute(), manifest)
    parts = stored.find_parts()
    if not parts:
        raise InputError(f"{path} holds no samples yet. Run its campaign again.")
    count = sum(map(len, parts))
    if count < manifest.samples:
        warn(f"{path} is unfinished: it holds {count} of {manifest.samples} samples.")

    @functools.cache
    def scenario() -> Scenario:
        if manifest.scenario is None:
            raise InputError(
                f"the scenario of {path} holds Python code, so it is not stored there. "
                "To join the two, call monte_carlo again with that scenario and folder."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # They were given when the campaign was begun.
            flown = loads(manifest.scenario, stored.path)
        entries = OrderedDict((requirement.name, requirement.entry) for requirement in manifest.requirements)
        return replace(flown, requirements=entries or None)

    def nominal_ending() -> str | None:
        if manifest.scenario is None:
            return None
        with warnings.catch_warnings(), jax.enable_x64(manifest.double):
            warnings.simplefilter("ignore")  # They too were given when the campaign was begun.
            return Design.checked(scenario(), manifest.seed, manifest.sampling, []).fly_nominal().ended_by

    def read(names: Sequence[str]) -> Iterator[Rows]:
        return stored.read_each(parts, names)

    return Campaign(
        manifest.seed,
        manifest.sampling,
        manifest.columns,
        manifest.planet,
        manifest.double,
        _read=read,
        _scenario=scenario,
        _nominal_ending=nominal_ending,
        _requirements=manifest.requirements,
    )
