"""Whatever a file holds, a reader gives finite, ordered arrays or raises InputError."""

import contextlib
import dataclasses
import functools
import re
import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxflight.core.errors import InputError, InputWarning
from jaxflight.io import readers
from jaxflight.io.readers.deck import find_deck
from tests.io.readers import test_igra, test_open_meteo

READERS = [
    readers.read_coefficient,
    readers.read_thrust,
    readers.read_atmosphere,
    readers.read_wind,
    functools.partial(readers.read_schedule, unit="rad"),
]
SAMPLES = [
    "0 , 1 \n 1 , 2 \n 2 , 0",
    "Mach , Alpha , CD \n 0 , 0 , 1 \n 0 , 2 , 1 \n 1 , 0 , 2 \n 1 , 2 , 3",
    "time ; thrust \n s ; kN \n 0 ; 1,5 \n 1 ; 2",
    "# z(km) \t rho \t p \t T \n 0 \t 1 \t 9e4 \t 280 \n 9 \t \t 0.5 \t 4e4 \t 230",
    "HGHT , PRES(hPa) , TEMP(C) , DRCT , SKNT \n 0 , 999 , 9 , 90 , 5 \n 900 , 888 , 3 , , ",
    "Var_X ~ DENSAV ~ DENSTOT \n 0 ~ 1 ~ 2 \n 5 ~ 1 ~ 1 \n 0 ~ 1 ~ 3 \n 5 ~ 1 ~ 2",
    "A1 ~ 9 ~ 9 ~ P ~ 0.01 ~ 1 ~ X \n 0.1 ~ 9 \n 1 ~ 0",
    '<engine~code="A"~propWt=" 1 "> <eng-data~t=" 1 "~f=" 9 "/> </engine>',
]
DECKS = [
    "Mach , h(km) , thrust , isp \n 0 , 0 , 9 , 1 \n 0 , 5 , 6 , 2 \n 1 , 0 , 8 , 3 \n 1 , 5 , 7 , 4",
    "Thrust(kN) \n Mach \\ h(km) , 0 , 5 \n 0 , 9 , 6 \n 1 , 8 , 7",
    "Thrust(kN) \n h(km) ~ M=0 ~ M=1 \n 0 ~ 9 ~ 6 \n 5 ~ 8 ~ 7",
]
PIECES = [*'\n\t,;|~#"()-0', "", "1e99", "1e-320", "-9999", "1,250", "nan", "%RAW%", "%END%", "u", "v", "deg", "h"]


@st.composite
def damaged(draw, samples=tuple(SAMPLES)):
    words = draw(st.sampled_from(samples)).split(" ")
    for _ in range(draw(st.integers(0, 4))):
        at = draw(st.integers(0, len(words)))
        words[at : at + draw(st.integers(0, 3))] = [draw(st.sampled_from(PIECES + words) | st.text(max_size=2))]
    return "".join(words).replace("~", " ").encode()


def check(result):
    arrays = {name: value for name, value in dataclasses.asdict(result).items() if isinstance(value, np.ndarray)}
    assert arrays and all(array.size and np.isfinite(array).all() for array in arrays.values())
    for name in arrays.keys() & {"mach", "angle_of_attack", "altitude", "time", "points"}:
        assert np.all(np.diff(arrays[name]) >= 0)


@settings(max_examples=400)
@given(damaged() | st.binary(), st.sampled_from([None, None, 1, 2]), st.sampled_from([None, None, ["h", "rho", ""]]))
def test_only_input_errors_escape(write, content, column, columns):
    path = write(content)
    for read in READERS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            try:
                check(read(path, columns=columns, **({} if read is readers.read_wind else {"column": column})))
            except InputError as error:
                assert path.name in str(error)


WEATHER = [(test_igra.RECORD, "2021-05-04 13:00"), (test_open_meteo.CLEAN, test_open_meteo.HALF_PAST)]


@settings(max_examples=300)
@given(st.sampled_from(WEATHER), st.data())
def test_only_input_errors_escape_from_a_weather_file(write, sample, data):
    text, time = sample
    words = re.split(r"(\W)", text)
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(words)))
        words[at : at + data.draw(st.integers(0, 3))] = [data.draw(st.sampled_from(PIECES + words))]
    path = write("".join(words))
    for read in (readers.read_atmosphere, readers.read_wind):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            try:
                check(read(path, time=time, latitude=0.824, longitude=0.151))
            except InputError as error:
                assert path.name in str(error)


@settings(max_examples=300)
@given(damaged(DECKS), st.sampled_from(["thrust", "isp"]), st.sampled_from([None, None, "mach"]))
def test_only_input_errors_escape_from_a_deck(write, content, kind, over):
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", InputWarning)
        if deck := find_deck(write(content), kind, over=over):
            assert np.isfinite(deck.value).all() and deck.value.shape == tuple(map(len, deck.axes.values()))
