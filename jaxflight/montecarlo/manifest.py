"""The manifest of a campaign's folder says what was flown there, so that only the same campaign can resume in it."""

import dataclasses
import hashlib
import json
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

import jaxflight
from jaxflight import limits
from jaxflight.core.angles import from_written_unit, written_unit
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import whole
from jaxflight.core.numerics import is_key
from jaxflight.io.atomic import atomic_path
from jaxflight.io.scenario import dumps
from jaxflight.montecarlo.bounds import required_columns
from jaxflight.montecarlo.design import Design
from jaxflight.montecarlo.names import MANIFEST
from jaxflight.scenario.requirements import Requirement
from jaxflight.scenario.scenario import Scenario
from jaxflight.uncertainties.columns import Column
from jaxflight.uncertainties.draws import check_draws

FORMAT = 1
# Older releases did not read these from an atmosphere's file, so their stored scenarios may lack them. That counts as
# no difference, since stored samples are flown again to compare.
_NEWLY_READ = ("atmosphere.temperature", "atmosphere.pressure")
_MOST_NAMES = 3


@dataclasses.dataclass(frozen=True)
class Manifest:
    """What a folder holds. Its fields are those of the file.

    Attributes:
        id: A hash of all that decides the rows. Each part, which is one file of rows, carries it too.
        version: The release of jaxflight that began the campaign.
        samples: The number of samples that were asked for.
        part_rows: The number of samples in a whole part.
        seed: The seed of the draws.
        sampling: "random" or "sobol".
        double: Whether it is flown in double precision.
        planet: The radius and the flattening of the planet.
        columns: What is known of each column.
        scenario: The scenario as TOML, or None if it holds Python code. Its large fields lie beside the manifest.
        requirements: Those with which it was last run, in SI units and radians. They decide no row, so `scenario`
            leaves them out.
        required_outputs: The outputs that the requirements needed when it was begun, which it goes on keeping.
    """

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
    requirements: tuple[Requirement, ...] = ()
    required_outputs: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, samples: int, part_rows: int, requirements: Sequence[Requirement] = ()) -> "Manifest":
        try:
            text = dumps(design.scenario)
        except InputError:
            text = None
        columns = design.columns
        identity = [text or _digest(design.scenario), design.seed, design.sampling, design.double, sorted(columns)]
        return cls(
            id=hashlib.sha256(json.dumps(identity).encode()).hexdigest(),
            version=jaxflight.__version__,
            samples=samples,
            part_rows=part_rows,
            seed=design.seed,
            sampling=design.sampling,
            double=design.double,
            planet=design.planet_shape,
            columns=columns,
            scenario=text,
            requirements=tuple(requirements),
            required_outputs=required_columns(requirements),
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
            fields["columns"] = {name: _read_column(**entry) for name, entry in fields["columns"].items()}
            fields["requirements"] = tuple(Requirement(**entry) for entry in fields.get("requirements", ()))
            fields["required_outputs"] = tuple(fields.get("required_outputs", ()))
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
        """Raise a `ValueError` if a field is damaged."""
        try:
            check_draws(self.seed, self.sampling)
            for count in (self.samples, self.part_rows):
                whole("a count", count, 1, limits.SAMPLES)
        except InputError as error:
            raise ValueError from error
        tomllib.loads(self.scenario or "")
        for requirement in self.requirements:
            least, greatest = requirement.bounds
            is_in_range = least <= greatest and (requirement.probability is None or 0 < requirement.probability < 1)
            if not is_in_range or not self.columns.keys() >= set(required_columns([requirement])):
                raise ValueError

    def write(self, folder: Path) -> None:
        columns = {name: describe_column(column) for name, column in self.columns.items()}
        fields = {"format": FORMAT} | vars(self) | {"columns": columns}
        fields["requirements"] = [requirement._asdict() for requirement in self.requirements]
        # Releases before requirements refuse a field that they do not know.
        for name in ("requirements", "required_outputs"):
            if not fields[name]:
                del fields[name]
        with atomic_path(folder / MANIFEST) as temporary:
            temporary.write_text(json.dumps(fields, indent=1), "utf-8")

    def differences(self, asked: "Manifest") -> Iterator[str]:
        """Say how the stored campaign differs from the one that is asked for."""
        for name in ("seed", "sampling"):
            if getattr(self, name) != getattr(asked, name):
                yield f"its {name} is {getattr(self, name)}, not {getattr(asked, name)}"
        if self.double != asked.double:
            yield f"it was flown in {'double' if self.double else 'single'} precision"

        are_both_texts = bool(self.scenario and asked.scenario)
        if are_both_texts and (keys := self._changed_keys(asked)):
            yield f"its scenario differs in {_list_some(keys)}"
        elif lacking := [name for name in asked.required_outputs if name not in self.columns]:
            yield f"it has not kept {_list_some(lacking)}, which the requirements need"
        elif self.columns.keys() != asked.columns.keys():
            yield f"its columns differ in {_list_some(sorted(self.columns.keys() ^ asked.columns.keys()))}"
        elif self.sampling == "sobol" and self._input_names != asked._input_names:
            yield "its dispersions are in another order, which changes Sobol points"
        # With Python code, the id hashes the scenario's pytree, whose layout may differ in another release. So ids are
        # compared only within one release. Across releases, stored samples are flown again instead.
        elif not are_both_texts and self.id != asked.id and (self.seed, self.version) == (asked.seed, asked.version):
            yield "its scenario differs"

    @property
    def _input_names(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.role == "input"]

    def _changed_keys(self, asked: "Manifest") -> list[str]:
        stored = dict(_flatten(tomllib.loads(self.scenario or "")))
        given = dict(_flatten(tomllib.loads(asked.scenario or "")))
        if self.version != asked.version:
            given = {key: value for key, value in given.items() if key in stored or not key.endswith(_NEWLY_READ)}
        return [key for key in stored | given if stored.get(key) != given.get(key)]


def describe_column(column: Column) -> Mapping[str, object]:
    """Give what the files say of a column, in their own units. What is as usual is left out."""
    unusual = {key: value for key, value in column._asdict().items() if value != Column._field_defaults.get(key)}
    return unusual | {"unit": written_unit(column.unit)}


def _read_column(unit: str, shape: Sequence[int] = (), altitudes: Sequence[float] = (), **others: PyTree) -> Column:
    return Column(unit=from_written_unit(unit), shape=tuple(shape), altitudes=tuple(altitudes), **others)


def _flatten(value: PyTree, key: str = "") -> Iterator[tuple[str, object]]:
    """Give the values of a TOML document by their dotted keys, in which a phase stands by its name."""
    if key == "phases":
        yield key, [phase["name"] for phase in value]
        value = {phase["name"]: phase for phase in value}
    if key == "fit.data":
        # A channel's source only describes its rows, in words that differ between releases.
        value = [channel | {"source": None} for channel in value]
    if isinstance(value, dict) and value:
        for name, child in value.items():
            yield from _flatten(child, f"{key}.{name}".lstrip("."))
    elif key.endswith(".polynomial"):
        # The coefficients are always in SI units, which some releases name after each number.
        yield key, [float(str(coefficient).split()[0]) for coefficient in value]
    else:
        yield key, value


def _list_some(names: Sequence[str]) -> str:
    listed = ", ".join(names[:_MOST_NAMES])
    return f"{listed} and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else listed


def _digest(scenario: Scenario) -> str:
    """Hash the numbers of a scenario and the names of its functions. What the code does is checked by flying it."""
    digest = hashlib.sha256()
    for path, leaf in jax.tree_util.tree_leaves_with_path(scenario):
        digest.update(jax.tree_util.keystr(path).encode())
        if eqx.is_array_like(leaf):
            digest.update(np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf).tobytes())
        else:
            digest.update(getattr(leaf, "__name__", type(leaf).__name__).encode())
    return digest.hexdigest()
