"""The motor files of model rocketry: RASP (.eng) and RockSim (.rse)."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

from jaxflight.core.errors import InputError
from jaxflight.io.readers.cells import LARGEST_NUMBER
from jaxflight.io.readers.lines import check_row_count
from jaxflight.io.units import is_number, normalize_characters, parse_number, quoted

_FIRST_RASP_LINE = re.compile(r"^[ \t]*([^;#\s].{0,300})", re.MULTILINE)  # that is no comment
_MOST_WORDS_IN_NAME = 4
_FIELDS_AFTER_NAME = 5  # diameter, length, delays, propellant mass and total mass
_USUAL_HEADER_WORDS = 7  # with one word each for the name and the maker
_GRAMS_PER_KILOGRAM = 1000


class MotorRow(NamedTuple):
    line: int
    time: float
    thrust: float


@dataclass
class Motor:
    """One motor of a file, in SI units. `line` is where it starts."""

    name: str
    propellant_mass: float | None
    line: int
    maker: str = ""
    impulse: float | None = None  # as a RockSim file states it
    rows: list[MotorRow] = field(default_factory=list)


class _RaspHeader(NamedTuple):
    name: str
    propellant_mass: str
    maker: str


def is_motor_file(path: str | os.PathLike, text: str) -> bool:
    """Say whether a file is in either format, and so is no table."""
    return is_xml(text) or Path(path).suffix.lower() == ".eng" or is_rasp(text)


def is_xml(text: str) -> bool:
    """Say whether a text is XML, as RockSim's format is. Pasted text may start with a code fence."""
    return re.match(r"\s*(```\w*\s*)?<", text) is not None


def is_rasp(text: str) -> bool:
    """Say whether the first line that is no comment describes a motor."""
    first_line = _FIRST_RASP_LINE.search(text)
    return first_line is not None and _split_rasp_header(first_line[1].split()) is not None


def parse_rasp(text: str, path: str, decimal: str | None) -> list[Motor]:
    """Parse motors, each a line "name diameter length delays propellant total maker" and lines "time thrust"."""
    motors: list[Motor] = []
    row_count = 0
    for line, raw in enumerate(text.split("\n"), start=1):
        content = normalize_characters(raw).partition(";")[0].strip()
        if not content or content.startswith(("#", "```")):
            continue
        where = f"{path}, line {line}"
        if header := _split_rasp_header(content.split()):
            mass = _parse_value(header.propellant_mass, where, decimal)
            motors.append(Motor(header.name, mass, line, header.maker))
            continue
        time, thrust = (_parse_value(word, where, decimal) for word in _split_rasp_row(content, where))
        if not motors:
            motors.append(Motor(name="", propellant_mass=None, line=line))
        motors[-1].rows.append(MotorRow(line, time, thrust))
        row_count += 1
        check_row_count(row_count, path)
    return motors


def _split_rasp_header(words: list[str]) -> _RaspHeader | None:
    """Split a motor's header, or give None if the words are none. The name and the maker may each be several words."""
    longest_name = min(len(words) - _FIELDS_AFTER_NAME, _MOST_WORDS_IN_NAME)
    if longest_name < 1:
        return None
    # A name that is a number counts only in a usual header, since the line might also be a row of some table.
    is_usual = len(words) == _USUAL_HEADER_WORDS and not is_number(words[-1])
    if is_number(words[0].rstrip(",")) and not is_usual:
        return None
    for name_length in range(1, longest_name + 1):
        diameter, length, _delays, propellant_mass, total_mass, *maker = words[name_length:]
        has_numbers = all(map(is_number, (diameter, length, propellant_mass, total_mass)))
        has_further_number = bool(maker) and is_number(maker[0])
        if has_numbers and not has_further_number:
            return _RaspHeader(" ".join(words[:name_length]), propellant_mass, " ".join(maker))
    return None


def _split_rasp_row(content: str, where: str) -> list[str]:
    """Split a row into its time and its thrust, which have spaces or a comma between them."""
    words = content.split()
    if len(words) != 2 or words[0].endswith(","):
        words = re.split(r", ?", content)
    if len(words) != 2:
        raise InputError(
            f'{where}: {quoted(content)} is neither "time thrust" nor "name diameter length delays '
            'propellant_mass total_mass maker". Mend it, or start it with ; if it is a note.'
        )
    return words


def parse_rocksim(text: str, path: str, decimal: str | None) -> list[Motor]:
    """Parse motors that are each an element <engine code propWt>, in grams, around elements <eng-data t f>."""
    motors: list[Motor] = []
    row_count = 0
    start = text.index("<")  # XML allows nothing before its declaration.
    skipped_lines = text.count("\n", 0, start)
    parser = expat.ParserCreate()

    def read_element(tag: str, raw_attributes: dict[str, str]) -> None:
        nonlocal row_count
        line = parser.CurrentLineNumber + skipped_lines
        attributes = {key.lower(): normalize_characters(value).strip() for key, value in raw_attributes.items()}

        def read_number(key: str) -> float:
            return _parse_value(attributes.get(key.lower(), ""), f"{path}, line {line}, {key}", decimal)

        tag = tag.rpartition(":")[2].lower()  # without its namespace
        if tag == "engine":
            mass = read_number("propWt") / _GRAMS_PER_KILOGRAM if attributes.get("propwt") else None
            impulse = parse_number(attributes.get("itot", ""), ".")
            motors.append(Motor(attributes.get("code", ""), mass, line, attributes.get("mfg", ""), impulse))
        elif tag == "eng-data" and motors:
            motors[-1].rows.append(MotorRow(line, read_number("t"), read_number("f")))
            row_count += 1
            check_row_count(row_count, path)

    def refuse_entity(*_: object) -> None:
        line = parser.CurrentLineNumber + skipped_lines
        raise InputError(f"{path}, line {line}: a motor file may not declare entities.")

    parser.StartElementHandler = read_element
    parser.EntityDeclHandler = refuse_entity
    xml = text[start:].rstrip("`\n ")  # Pasted text may end in a code fence.
    try:
        parser.Parse(xml, True)
    except expat.ExpatError as error:
        line = error.lineno + skipped_lines
        raise InputError(f"{path}, line {line}: broken XML: {expat.ErrorString(error.code)}.") from None
    return motors


def _parse_value(text: str, where: str, decimal: str | None) -> float:
    # These formats have no thousands marks, so a lone comma is a decimal mark.
    usual_mark = "," if "," in text and "." not in text else "."
    number = parse_number(text, decimal or usual_mark)
    if number is None or abs(number) > LARGEST_NUMBER:
        raise InputError(f"{where}: {quoted(text)} is not a number.")
    return number
