"""The one table reader, through the simplest reader on top of it."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxflight import limits
from jaxflight.core.errors import InputError, InputWarning
from jaxflight.io.readers import read_schedule, read_thrust


@pytest.mark.parametrize(
    "text",
    [
        "0,0\n0.5,1250.5\n2,900",
        "0;0\n0,5;1250,5\n2;900",
        "0 0\n0,5 1250,5\n2 900",
        "0;0\n0,5;1.250,5\n2;900",
        "0;0\n0,5;1\u00a0250,5\n2;900",
        '0,0\n0.5,"1,250.5"\n2,900',
        '"0","0"\n"0,5","1250,5"\n"2","900"',
        "2,900\n0,0\n0.5,1250.5",
        "0\t\t0\n0.5\t1250.5\n2\t\t900",
        "# Thrust curve\n0 0\n0.5 1250.5 # peak\n\n2 900",
        "Thrust vs time\n0 0\n5D-1 1.2505E+3\n2 900",
        "Test 3 of 2019\n\nThrust (kN),Time [ms]\n0,0\n1.2505,500\n0.9,2000\nEnd of data",
        "sep=;\nRows;3\nthrust;time\n(kN);(ms)\n0;0\n1,2505;500\n0,9;2000\n;\n;",
        "Stand,Stand\nTIME (MS),THRUST (KN),Note\n0,0,go\n500,1.2505,\n2000,0.9,",
        ",time_ms,thrust_kN\n0,0,0\n1,500,1.2505\n2,2000,0.9",
        ";time_ms;thrust_kN\n0;0;0\n1;500;1.2505\n2;2000;0.9",
        "Thrust kN Time ms\n0 0\n1.2505 500\n0.9 2000",
        "# F, kN   t, s\n# ----\n0 0\n1.2505 0.5\n0.9 2",
        "```\n| thrust | time |\n|---|---|\n| 0 | 0 |\n| 1250.5 | 0.5 |\n| 900 | 2 |\n```",
        "note,time,thrust\ngo,0,0\n,0.5,1250.5\n,2,900\nTotal,2.5,2150.5",
        "Static fire,\n,\n0,0\n0.5,1250.5\n2,900",
        "time (ms),thrust_daN\n-,-\n0,0\n500,125.05\n2000,90",
        '"# F, kN",t (s)\n0,0\n1.2505,0.5\n0.9,2',
        "time,thrust\n0,0\n0.5,1250.5\ntime,thrust\n2,900",
        "Time（ms）,Load cell (kN)\n０,0\n500,1.2505\n2000,0.9",
        "time  gauge  thrust\n 0.0      7     0.0\n 0.5         1250.5\n 2.0      8   900.0",
    ],
)
def test_a_table_as_people_save_it(write, text):
    curve = read_thrust(write(text))
    assert curve.time == pytest.approx([0, 0.5, 2])
    assert curve.thrust == pytest.approx([0, 1250.5, 900])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("time,thrust\n", "no rows"),
        ("0,1\n1,abc\n2,3", 'line 2: column 2 is "abc"'),
        ("abc,1\n1,2\n2,3", "line 1"),
        ("0,\n1,2\n2,3", "line 1"),
        ("0\n1,2\n2,3", "line 1"),
        (";1\n1;2\n2;3", "line 1"),
        ("0,1\n1,2\nx,y", "line 3"),
        ("0 1\n1 2\noops\n2 3", "line 3"),
        ("t,F\n#DIV/0!,1\n1,2\n2,3", "line 2"),
        ("t,F\n0,#N/A\n1,2\n2,3", "line 2"),
        ("t,F\n0 s,1 N\n1,2\n2,3", "line 2"),
        ("t,F\n0,1\n1,nan\n2,3", "line 3"),
        ("t,F\n0,1\n1,1e999\n2,3", "line 3.*too large"),
        ("t,F\n0 s,1 N\n1 s,2 N", "unit belongs in the header"),
        ("t,F\n0,1\n1,1,250.5\n2,3", "line 3.*3 cells"),
        ("t;F\n0;1\n1;1,250", "line 3.*ambiguous. Set decimal"),
        ("t;F\n0,5;1\n1;1.250", "line 3.*ambiguous. Set decimal"),
        ("t\tF\n0,5\t1.5E1\n1\t1.250", "line 3.*ambiguous. Set decimal"),
        ("0,1,2\n1,2,3", "3 columns and no header. Set column"),
        ("time,pressure\n0,1\n1,2", "no column is known to be the thrust"),
        ("time,thrust,thrust\n0,1,2\n1,2,3", "Set column "),
        ("time (km),thrust\n0,1\n1,2", "does not suit the time.*units"),
    ],
)
def test_refusals_name_the_file_the_line_and_the_key(write, text, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        read_thrust(write(text))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0;1\n1;1,250", {"decimal": "."}),
        ("0;1\n1;1.250", {"decimal": ","}),
        ("0,9,1\n1,9,1250", {"column": 3}),
        ("t,A,B (kN)\n0,9,0.001\n1,9,1.25", {"column": "b"}),
        ("1,9,0\n1250,9,1000", {"columns": ["thrust", "", "time (ms)"]}),
        ("x (kN),y_ms\n0.001,0\n1.25,1000", {"columns": ["thrust", "time"]}),
        ("0,0.001\n1000,1.25", {"units": {"time": "ms", "thrust": "kN"}}),
    ],
)
def test_a_key_settles_it(write, text, options):
    curve = read_thrust(write(text), **options)
    assert [*curve.time, *curve.thrust] == pytest.approx([0, 1, 1, 1250])


@pytest.mark.parametrize(
    "options",
    [
        *({"column": value} for value in (0, 3, True, "x", [1])),
        *({"columns": value} for value in ("time", ["time"], [1, 2])),
        *({"units": value} for value in ("kN", {"trust": "kN"}, {"thrust": "m"}, {"thrust": 1})),
        {"decimal": ";"},
        {"encoding": 8},
        {"motor": "A"},
        {"colour": 1},
    ],
)
def test_a_bad_key_is_named(write, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read_thrust(write("0,1\n1,2"), **options)


def test_unknown_names_are_taken_in_order_with_a_warning(write):
    with pytest.warns(InputWarning, match="columns"):
        assert read_thrust(write("Aika (ms),Voima\n0,1\n500,2")).time[1] == 0.5


def test_limits(write, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_ROWS", 10)
    for text in ("1,2\n" * 11, "1,2\n" * 200, "1," * 600, "1" * 30_000):
        with pytest.raises(InputError, match="limit"):
            read_thrust(write(text))


@given(
    rows=st.lists(st.tuples(st.floats(-1e9, 1e9), st.floats(-1e9, 1e9)), min_size=1, unique_by=lambda row: row[0]),
    marks=st.sampled_from([",.", "\t.", " .", "|.", ";.", ";,", "\t,", " ,"]),
    has_header=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_rows_come_back_exactly(write, rows, marks, has_header, encoding):
    separator, decimal = marks
    lines = [separator.join(f"{cell:.17e}".replace(".", decimal) for cell in row) for row in rows]
    table = read_schedule(write("\r\n".join([f"time{separator}value"] * has_header + lines).encode(encoding)), "m")
    assert list(zip(table.points, table.value, strict=True)) == sorted(rows)
