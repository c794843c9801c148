"""A weather balloon that rises, swells and bursts, in weather that follows it through place and time.

A quantity of your own is the condition that ends its rise. With no arguments, it writes a small NetCDF file of invented
weather and flies through that. For real weather, such as ERA5 on pressure levels, give the file and the launch:

    python balloon.py --weather era5.nc --time "2023-10-12 13:00" --latitude 39.4 --longitude -8.3

It needs the extra `weather`.
"""

import argparse
import math
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy.io import netcdf_file

import jaxflight as jf
from jaxflight.io.readers import read_atmosphere, read_wind

jax.config.update("jax_enable_x64", True)

HELIUM_OVER_AIR = 0.138  # of their densities, at one temperature and pressure


class Balloon(jf.AbstractComponent):
    """Its state is the mass of its helium, which seeps through the skin."""

    helium: jax.Array  # kg, at the launch
    seepage: jax.Array = 2e-8  # kg/s through each m²
    drag: jax.Array = 0.3

    def initial_state(self):
        return self.helium

    @jf.quantity("m")
    def diameter(self, helium, now):
        helium_density = HELIUM_OVER_AIR * now.density
        return (6 / math.pi * helium / helium_density) ** (1 / 3)

    def rates(self, helium, now):
        return -self.seepage * math.pi * now.diameter**2

    mass_rate = rates  # The vehicle loses the mass that the balloon does.

    def force(self, helium, now):
        displaced_air = helium / HELIUM_OVER_AIR
        buoyancy = now.free_fall * -displaced_air
        # The drag is C_D S ρ v² / 2, on the section S = π d² / 4.
        drag_over_airspeed = self.drag * math.pi / 8 * now.diameter**2 * now.density * now.airspeed
        return buoyancy - now.air_velocity * drag_over_airspeed


def write_invented_weather(path):
    """Write a day on which a jet stream meanders and strengthens, over air that is colder toward the north."""
    axes = {
        "time": (np.arange(9.0, 19), "hours since 2024-05-01"),
        "level": (np.array([1.0, 3, 10, 30, 50, 100, 150, 200, 250, 300, 400, 500, 700, 850, 925, 1000, 1030]), "hPa"),
        "latitude": (np.arange(55, 48.9, -0.5), "degrees_north"),
        "longitude": (np.arange(-2, 8.1, 0.5), "degrees_east"),
    }
    hour, level, latitude, longitude = np.meshgrid(*(points for points, _ in axes.values()), indexing="ij")
    height = (7200 - 15 * (latitude - 52)) * np.log(1013 / level)
    jet = (25 + 2 * (hour - 12)) * np.exp(-(((height - 11e3) / 5e3) ** 2))
    variables = {
        "gh": (height, "gpm"),
        "t": (np.maximum(288 - 0.0065 * height, 217) - 0.6 * (latitude - 52), "K"),
        "u": (4 + jet, "m/s"),
        "v": (0.6 * jet * np.sin(longitude - 0.3 * (hour - 12)), "m/s"),
    }
    with netcdf_file(path, "w") as file:
        for name, (points, _) in axes.items():
            file.createDimension(name, len(points))
        for name, (values, unit) in (axes | variables).items():
            variable = file.createVariable(name, "d", [name] if name in axes else list(axes))
            variable[:] = values
            variable.units = unit


parser = argparse.ArgumentParser(description="Fly a weather balloon through a NetCDF file.")
parser.add_argument("--weather", type=Path, help="a NetCDF file on pressure levels (default: invented weather)")
parser.add_argument("--time", default="2024-05-01 12:00", help="of the launch, in UTC")
parser.add_argument("--latitude", type=float, default=52.2, help="of the launch, in degrees")
parser.add_argument("--longitude", type=float, default=0.1, help="of the launch, in degrees")
options, _ = parser.parse_known_args()
site = {"latitude": math.radians(options.latitude), "longitude": math.radians(options.longitude)}

with tempfile.TemporaryDirectory() as folder:
    weather = options.weather
    if weather is None:
        weather = Path(folder, "invented.nc")
        write_invented_weather(weather)
    air = read_atmosphere(weather, time=options.time, **site, follow=True)
    wind = read_wind(weather, time=options.time, **site, follow=True)

scenario = jf.Scenario(
    planet=jf.Planet.named("earth"),
    atmosphere=air.to_atmosphere(),
    wind=wind.to_wind(),
    vehicle=jf.Vehicle(mass=2.8, components={"balloon": Balloon(helium=0.6)}),
    initial=jf.Initial(altitude=0.0, **site, speed=0.0),
    phases=[
        jf.Phase("rise", jf.Until(diameter={"above": 8.0})),
        jf.Phase(
            "fall",
            changes={"vehicle.components.balloon": None, "vehicle.mass": 1.2, "vehicle.parachute.drag_area": 0.8},
        ),
    ],
)


def burst_altitude(helium):
    filled = scenario.replace({"vehicle.components.balloon.helium": helium, "vehicle.mass": 2.2 + helium})
    return jf.simulate(filled, peaks=[]).phases["rise"].final.altitude


if __name__ == "__main__":
    flight = jf.simulate(scenario, peaks=[])
    burst = flight.phases["rise"].final
    landing = flight.final
    print(f"The weather is {options.weather or 'invented'}.")
    print(f"It bursts at {burst.altitude / 1e3:.1f} km, after {burst.time / 60:.0f} minutes.")
    place = f"latitude {math.degrees(landing.latitude):.2f}° and longitude {math.degrees(landing.longitude):.2f}°"
    print(f"The payload lands {landing.distance / 1e3:.1f} km away at {-landing.vertical_speed:.1f} m/s, at {place}.")
    print(f"With 10 g more helium, the altitude of the burst changes by {jax.grad(burst_altitude)(0.6) / 100:.0f} m.")
