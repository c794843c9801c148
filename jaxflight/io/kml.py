"""This module writes KML for Google Earth: a flight's path, and the elements that a campaign's map uses too."""

import contextlib
import os
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from jaxflight.core.errors import printable
from jaxflight.io.atomic import atomic_path
from jaxflight.io.impact_trace import impact_trace
from jaxflight.io.track import Track, cut_at_date_line
from jaxflight.simulation.results import Flight

FORMAT = 1
# KML writes a colour as opacity, blue, green and red. These are the pictures' colours, in the same order.
_COLOURS = ("ffb27200", "ff005ed5", "ff739e00", "ffa779cc", "ff009fe6", "ffe9b456")
_FILL_OPACITY = "30"  # of ff
_DECIMALS = (7, 7, 2)  # of longitude, latitude and altitude, which is about a centimetre in each
_MARKER_UNITS = {"time": "s", "altitude": "m", "speed": "m/s"}


@contextlib.contextmanager
def kml_document(path: str | os.PathLike, title: str, planet: str | None, **facts: object) -> Iterator[Element]:
    """Yield a document to fill, which is then written whole or not at all."""
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    if planet == "mars":
        root.set("hint", "target=mars")
    document = add(root, "Document", name=printable(title))
    for number, colour in enumerate(_COLOURS):
        style = SubElement(document, "Style", id=f"colour{number}")
        add(style, "IconStyle", color=colour, scale=0.5)
        add(style, "LineStyle", color=colour, width=3)
        add(style, "PolyStyle", color=_FILL_OPACITY + colour[2:], outline=0)
    describe(document, format=FORMAT, planet=planet, **facts)
    yield document
    indent(root)
    with atomic_path(path) as temporary:
        ElementTree(root).write(temporary, "utf-8", xml_declaration=True)


def write_flight_kml(flight: Flight, path: str | os.PathLike, title: str | None, planet: str | None) -> None:
    """Write a KML file with a line for each phase, released body and impact trace, and markers at notable points."""
    with kml_document(path, title or "Flight", planet, status=flight.status) as document:
        _add_track(document, Track.with_bodies(flight))


def add(parent: Element, tag: str, **children: object) -> Element:
    """Add an element, in which each keyword becomes a child that holds its value as text."""
    element = SubElement(parent, tag)
    for name, text in children.items():
        SubElement(element, name).text = str(text)
    return element


def describe(parent: Element, **entries: object) -> None:
    """Add a table of facts, which a viewer shows on a click. An entry that is None is left out."""
    table = SubElement(parent, "ExtendedData")
    for name, value in entries.items():
        if value is not None:
            entry = SubElement(table, "Data", name=name)
            SubElement(entry, "value").text = printable(value)


def add_placemark(document: Element, name: str, colour: int) -> Element:
    """Add a named placemark. It has no description, since a viewer would read a user's text there as HTML."""
    return add(document, "Placemark", name=printable(name), styleUrl=f"#colour{colour % len(_COLOURS)}")


def coordinates(points: np.ndarray) -> str:
    """Spell points for KML. Each row has a longitude and a latitude in degrees, and may have an altitude."""
    return " ".join(_format_point(point) for point in points.tolist())


def _format_point(point: list[float]) -> str:
    return ",".join(f"{value:z.{decimals}f}" for value, decimals in zip(point, _DECIMALS, strict=False))


def add_line(placemark: Element, points: np.ndarray, **options: object) -> None:
    """Give a placemark a line through the points. The `options` are those of KML's LineString."""
    geometry = SubElement(placemark, "MultiGeometry")
    for piece in cut_at_date_line(points):
        add(geometry, "LineString", **options, coordinates=coordinates(piece))


def _add_track(document: Element, track: Track) -> None:
    longitude = np.degrees(track.values["longitude"])
    latitude = np.degrees(track.values["latitude"])
    points = np.column_stack([longitude, latitude, track.values["altitude"]])
    if not np.isfinite(points).all():
        return
    for phase, rows in enumerate(track.stretches()):
        placemark = add_placemark(document, track.phases[phase], colour=phase)
        add_line(placemark, points[rows], extrude=1, altitudeMode="absolute")
    for piece in impact_trace(track):
        add_line(add_placemark(document, "vacuum impact point", colour=len(track.phases)), piece, tessellate=1)
    for name, row in _marked_rows(track):
        placemark = add_placemark(document, name, colour=int(track.phase[row]))
        facts = {f"{key} ({unit})": f"{track.values[key][row]:z.2f}" for key, unit in _MARKER_UNITS.items()}
        describe(placemark, **facts)
        add(placemark, "Point", altitudeMode="absolute", coordinates=coordinates(points[row : row + 1]))


def _marked_rows(track: Track) -> list[tuple[str, int]]:
    """Name the rows that get a marker: the start, the highest point if it is no end, and the end of each body."""
    altitude = track.values["altitude"][: track.vehicle_row_count]
    highest_row = int(altitude.argmax())
    marked = [("start", 0)]
    if altitude[highest_row] > max(altitude[0], altitude[-1]):
        marked.append(("highest", highest_row))
    marked.append(("end", len(altitude) - 1))
    for phase, rows in enumerate(track.stretches()):
        if track.is_body(phase):
            marked.append((f"{track.phases[phase]}: end", rows.stop - 1))
    return marked
