"""`write_kml`: a flight's path or a campaign's footprint, for Google Earth."""

import os
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from jaxflight.core.errors import InputError, printable
from jaxflight.io.kml import add, add_line, add_placemark, coordinates, describe, kml_document, write_flight_kml
from jaxflight.montecarlo.campaign import Campaign
from jaxflight.scenario.resolved import Resolved
from jaxflight.simulation.results import Flight

_MOST_LANDINGS = 2000


def write_kml(
    result: Flight | Campaign, path: str | os.PathLike, *, title: str | None = None, planet: str | None = None
) -> None:
    """Write a flight's path, or a campaign's footprint and 99% ellipse, for Google Earth.

    Args:
        result: A flight that was flown with a trajectory, or a campaign.
        path: The KML file to write, whole or not at all.
        title: The name of the document.
        planet: The scenario's `planet.name`. With "mars", Google Earth is asked to show that globe.

    Examples:
        >>> flight = jf.simulate(jf.load_example("capsule"), trajectory=True)
        >>> jf.write_kml(flight, "flight.kml", title="Capsule")
    """
    if isinstance(result, Flight):
        write_flight_kml(result, path, title, planet)
    elif isinstance(result, Campaign):
        with kml_document(path, title or "Campaign", planet, samples=result.samples, failed=result.failed) as document:
            _add_footprint(document, result, colour=0)
            if (site := destination_of(result)) is not None:
                place = coordinates(np.degrees([site[::-1]]))
                add(add_placemark(document, "destination", colour=2), "Point", coordinates=place)
            for number, (name, body) in enumerate(result.bodies.items(), start=1):
                folder = add(document, "Folder", name=printable(f"released in {name}"))
                _add_footprint(folder, body, colour=2 * number)
    else:
        raise InputError(f"write_kml takes a Flight or a Campaign, not {type(result).__name__}.")


def first_landings(campaign: Campaign, count: int) -> np.ndarray:
    """Give the latitudes and longitudes of the first samples of the footprint, which are as fair a choice as any."""
    places = np.zeros((2, 0))
    for part in campaign._read_landing_places():
        places = np.hstack([places, part])
        if places.shape[1] >= count:
            break
    return places[:, :count]


def destination_of(campaign: Campaign) -> tuple[float, float] | None:
    """Give the latitude and the longitude of the last phase's destination, if the campaign's scenario is at hand."""
    try:
        site = Resolved(campaign.scenario).phases[-1].scenario.destination
    except InputError:  # A folder does not store a scenario that holds Python code.
        return None
    return None if site is None else (float(site.latitude), float(site.longitude))


def _add_footprint(document: Element, campaign: Campaign, colour: int) -> None:
    """Add the first landings in the colour of that number, and their ellipse in the next."""
    ellipse = campaign.ellipse()
    if ellipse is None:
        return
    placemark = add_placemark(document, f"{ellipse.probability:.0%} ellipse", colour + 1)
    describe(placemark, **{f"{key} (m)": f"{getattr(ellipse, key):.1f}" for key in ("semi_major", "semi_minor")})
    # KML takes the longitude first.
    add_line(placemark, np.degrees(ellipse.outline()).T[:, ::-1], tessellate=1)
    centre = np.degrees([[ellipse.longitude, ellipse.latitude]])
    add(add_placemark(document, "centre", colour + 1), "Point", coordinates=coordinates(centre))
    points = np.degrees(first_landings(campaign, _MOST_LANDINGS)).T[:, ::-1]
    folder = add(document, "Folder", name=f"{len(points):,} of {campaign._landings.samples:,} landings")
    geometry = SubElement(add_placemark(folder, "", colour), "MultiGeometry")
    for point in points:
        add(geometry, "Point", coordinates=coordinates(point[None]))
