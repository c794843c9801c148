"""The manifest of a campaign's folder: what was flown there, and whether another run asks for the same."""

import dataclasses
import hashlib
import json
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxflight
from jaxflight import limits
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import whole
from jaxflight.io.atomic import atomic_path
from jaxflight.io.results import written_unit
from jaxflight.io.scenario import dumps
from jaxflight.montecarlo.design import Column, Design
from jaxflight.montecarlo.draws import check_draws
from jaxflight.montecarlo.names import MANIFEST
from jaxflight.scenario.scenario import Scenario

FORMAT = 1
# What a file of the air gives now, and did not in every release. Stored samples are flown again to compare.
_NOW_READ = ("atmosphere.temperature", "atmosphere.pressure")


@dataclasses.dataclass(frozen=True)
class Manifest:
    """`scenario` is self-contained TOML, or None if the scenario holds Python code. Each part carries the `id`."""

    id: str
    version: str
    samples: int
    part_rows: int
    seed: int
    sampling: str
    double: bool
    planet: tuple[float, float]
    columns: dict[str, Column]
    scenario: str | None

    @classmethod
    def of(cls, design: Design, samples: int, part_rows: int) -> "Manifest":
        try:
            text = dumps(design.scenario)
        except InputError:
            text = None
        columns, planet = design.columns, design.scenario.planet
        identity = [text or _digest(design.scenario), design.seed, design.sampling, design.double, sorted(columns)]
        return cls(
            id=hashlib.sha256(json.dumps(identity).encode()).hexdigest(),
            version=jaxflight.__version__,
            samples=samples,
            part_rows=part_rows,
            seed=design.seed,
            sampling=design.sampling,
            double=design.double,
            planet=(float(planet.radius), float(planet.flattening)),
            columns=columns,
            scenario=text,
        )

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST
        try:
            if not path.is_file():
                raise InputError(f"{folder} holds no campaign: it has no file {MANIFEST}.")
            fields = json.loads(path.read_bytes())
            if (found := fields.pop("format")) != FORMAT:
                raise InputError(
                    f"{path} is in format {found!r}, and this jaxflight reads format {FORMAT}. Upgrade it."
                )
            fields["columns"] = {name: _column(**entry) for name, entry in fields["columns"].items()}
            radius, flattening = map(float, fields.pop("planet"))
            manifest = cls(planet=(radius, flattening), **fields)
            manifest._check()
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise InputError(f"{path} is damaged, or is not a campaign's manifest. Use another folder.") from None
        return manifest

    def _check(self) -> None:
        try:
            check_draws(self.seed, self.sampling)
            for count in (self.samples, self.part_rows):
                whole("a count", count, 1, limits.SAMPLES)
        except InputError as error:
            raise ValueError from error
        tomllib.loads(self.scenario or "")

    def write(self, folder: Path) -> None:
        columns = {name: described(column) for name, column in self.columns.items()}
        with atomic_path(folder / MANIFEST) as temporary:
            temporary.write_text(json.dumps({"format": FORMAT} | vars(self) | {"columns": columns}, indent=1), "utf-8")

    def differences(self, asked: "Manifest") -> Iterator[str]:
        """How the stored campaign differs from the one that is asked for."""
        for name in ("seed", "sampling"):
            if getattr(self, name) != getattr(asked, name):
                yield f"its {name} is {getattr(self, name)}, not {getattr(asked, name)}"
        if self.double != asked.double:
            yield f"it was flown in {'double' if self.double else 'single'} precision"
        stored, given = (dict(_flat(tomllib.loads(each.scenario or ""))) for each in (self, asked))
        if self.version != asked.version:
            given = {key: each for key, each in given.items() if key in stored or not key.endswith(_NOW_READ)}
        inputs = [[name for name, column in each.columns.items() if column.role == "input"] for each in (self, asked)]
        if self.scenario and asked.scenario and stored != given:
            yield f"its scenario differs in {_some(key for key in stored | given if stored.get(key) != given.get(key))}"
        elif self.columns.keys() != asked.columns.keys():
            yield f"its columns differ in {_some(sorted(self.columns.keys() ^ asked.columns.keys()))}"
        elif self.sampling == "sobol" and inputs[0] != inputs[1]:
            yield "its dispersions are in another order, which changes Sobol points"
        elif not (self.scenario and asked.scenario) and self.id != asked.id:
            # Another release may hold the same scenario in other leaves. Its samples are flown again instead.
            yield from ["its scenario differs"] * ((self.seed, self.version) == (asked.seed, asked.version))


def described(column: Column) -> dict[str, Any]:
    """What the files say of a column, in their own units."""
    usual = {key: value for key, value in column._asdict().items() if value != Column._field_defaults.get(key)}
    return usual | {"unit": written_unit(column.unit)}


def _column(unit: str, shape: Sequence[int] = (), altitudes: Sequence[float] = (), **rest: Any) -> Column:
    return Column(unit=unit.replace("deg", "rad"), shape=tuple(shape), altitudes=tuple(altitudes), **rest)


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if key == "phases":
        yield key, [phase["name"] for phase in value]
        value = {phase["name"]: phase for phase in value}
    if isinstance(value, dict) and value:
        for name, each in value.items():
            yield from _flat(each, f"{key}.{name}".lstrip("."))
    elif key.endswith(".polynomial"):
        # They are always in SI units, which some releases name after each number.
        yield key, [float(str(term).split()[0]) for term in value]
    else:
        yield key, value


def _some(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)


def _digest(scenario: Scenario) -> str:
    """A hash of the numbers and of the functions' names. What the code does is checked by flying it."""
    digest = hashlib.sha256()
    for path, leaf in jax.tree_util.tree_leaves_with_path(scenario):
        plain = eqx.is_array_like(leaf)
        digest.update(jax.tree_util.keystr(path).encode())
        digest.update(np.asarray(leaf).tobytes() if plain else getattr(leaf, "__name__", type(leaf).__name__).encode())
    return digest.hexdigest()
