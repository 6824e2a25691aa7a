"""A demand series follows its times and its unit, from a file or from Python."""

import datetime
import random
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

import saddlenet
from saddlenet.scenarios.importers.demand import read_demand
from saddlenet.scenarios.notes import taking_notes
from saddlenet.scenarios.tables.cells import read_numbers

FILES = Path(__file__).parent.parent / "cases" / "demand"
UNITS = FILES / "generators.csv"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="demand.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def read(given):
    """Return the MW and the hours of each period, and the notes."""
    with taking_notes() as notes:
        demand = read_demand(given)
    hours = demand.hours or [1] * len(demand.values)
    return demand.power("MW", hours), hours, notes


def numbered(header, times):
    """A table whose demand is 1, 2, 3, ... at these times."""
    return [f"{header},demand", *(f"{time},{value}" for value, time in enumerate(times, start=1))]


def solve(source, **options):
    result = saddlenet.run(saddlenet.load(source, **options), engine="sim")
    assert result.converged
    return result


@pytest.mark.parametrize(
    ("source", "demand", "options", "cost", "said"),
    [
        ("slow-up.csv", "order-a.csv", {}, 28000, "put in order of time"),
        ("three.m", "step-c.csv", {"model": "dc-opf"}, 1856, "4 periods of 0.25 h"),
        ("three.m", "step-c.csv", {}, 1856, "160 MWh in total"),
        ("generators.csv", "unit-a.csv", {}, 18000, "in GW"),
        ("generators.csv", "entsoe.csv", {}, 20460, "'Actual Total Load"),
        ("generators.csv", "caiso.csv", {}, 10220 / 12, "'Current demand'"),
    ],
)
def test_exports_cost_what_they_should(source, demand, options, cost, said):
    result = solve(FILES / source, demand=FILES / demand, **options)
    assert result.objective == pytest.approx(cost, rel=1e-5)
    assert said in "\n".join(result.reading)


@pytest.mark.parametrize(
    ("demand", "words"),
    [("repeated-a.csv", r"line 3: .* comes twice.*'type' \('D', 'DF'\)"), ("first-missing-a.csv", "line 2.*empty")],
)
@pytest.mark.parametrize(("source", "model"), [("generators.csv", None), ("three.m", "dc-opf"), ("three.m", "ac-opf")])
def test_exports_with_a_fault_are_refused(source, model, demand, words):
    with pytest.raises(saddlenet.InputError, match=words):
        saddlenet.load(FILES / source, model=model, demand=FILES / demand)


EVEN = [
    ("time", ["2024-01-31T23:30:00Z", "2024-02-01T00:00:00Z", "2024-02-01T00:30:00.000Z"], 0.5),
    ("when", ["2024-10-27 02:00+02:00", "2024-10-27 02:00+01:00", "2024-10-27 03:00+01:00"], 1),
    ("time", ["2024-03-10 01:00-05:00", "2024-03-10 03:00-04:00", "2024-03-10 04:00-04:00"], 1),
    ("time", ["2024-11-03 01:00 EDT", "2024-11-03 01:00 EST", "2024-11-03 02:00 EST"], 1),
    ("time", ["01/02/2024 23:00", "02/02/2024 00:00", "02/02/2024 01:00"], 1),
    ("time", ["2/1/2024 11:00 PM", "2/2/2024 12:00 AM", "2/2/2024 1:00 AM"], 1),
    ("time", ["01/02/24 09:45", "01/02/24 10:00", "01/02/24 10:15"], 0.25),
    ("date", ["12/02/24", "13/02/24", "14/02/24"], 24),
    ("Datum", ["01.02.2024", "02.02.2024", "03.02.2024"], 24),
    ("time", ["31 Jan 2024 23:00", "01 Feb 2024 00:00", "01-FEB-24 01:00"], 1),
    ("time", ['"Wed, Jan 31, 2024 11 PM"', '"Thu, Feb 1, 2024 12 AM"', '"Thu, Feb 1, 2024 1 AM"'], 1),
    ("time", ["202401312330", "202402010000", "202402010030"], 0.5),
    ("timestamp", [1704067200, 1704068100, 1704069000], 0.25),
    ("timestamp", [1704067200000, 1704068100000, 1704069000000], 0.25),
    ("date", [45292.0, 45292.0417, 45292.0833], 1),
    ("time", ["2024-01-01 00:00:01", "2024-01-01 00:14:59", "2024-01-01 00:30:02"], 0.25),
    ("time", ["23:00", "23:30", "24:00"], 0.5),
    ("time", ["0030", "0100", "0130"], 0.5),
    ("hour", [9, 10, 11], 1),
    ("hour", [0, 0.25, 0.5], 0.25),
    ("hour", ["HE09", "HE10", "HE11"], 1),
    ("time (min)", [0, 5, 10], 1 / 12),
    ("t", [9, 10, 11], 1),
    ("date,hour", ["2024-01-31,23", "2024-01-31,24", "2024-02-01,1"], 1),
    ("Date,Hour Ending", ["01/31/2024,23:00", "01/31/2024,24:00", "02/01/2024,01:00"], 1),
    ("date,time", ["20240131,2330", "20240201,0", "20240201,30"], 0.5),
    ("Year,Month,Day,Hour,Minute", ["2024,2,29,23,45", "2024,3,1,0,0", "2024,3,1,0,15"], 0.25),
    ("time", ["2024-01-01 9", "2024-01-01 10", "2024-01-01 11"], 1),
    ("Uhrzeit", ["00.30", "00.45", "01.00"], 0.25),
    ("date,hour", ["2024-01-01,23", "2024-01-01,24", "2024-01-02,25"], 1),
    ("date,period", ["2024-01-01,1", "2024-01-02,2", "2024-01-03,3"], 24),
    ("day,hour", ["1,23", "2,0", "2,1"], 1),
    ("SETTLEMENT_DATE,SETTLEMENT_PERIOD", ["2024-01-01,47", "2024-01-01,48", "2024-01-02,1"], 0.5),
    ("Hours", ["00 - 01", "01 - 02", "02 - 03"], 1),
    ("interval", ["00:00-00:14", "00:15-00:29", "00:30-00:44"], 0.25),
    ("interval", ["2024-01-01 23:00-23:30", "2024-01-01 23:30-00:00", "2024-01-02 00:00-00:30"], 0.5),
    ("local,time_utc", [f"2024-10-27 0{a}:00,2024-10-27 0{b}:00" for a, b in ((2, 0), (2, 1), (3, 2))], 1),
    ("published,time", [f"2024-02-0{9 - k} 12:00,2024-01-01 0{k}:00" for k in range(3)], 1),
]
UNEVEN = [
    ("start,end", ["00:00,06:00", "06:00,06:30", "06:30,24:00"], [6, 0.5, 17.5]),
    ("hour from,hour to", ["0,8", "8,20", "20,24"], [8, 12, 4]),
    ("period,duration (min)", ["1,30", "2,60", "3,15"], [0.5, 1, 0.25]),
    ("date,from,to", ["2024-01-01,20:00,00:00", "2024-01-02,00:00,01:00", "2024-01-02,01:00,03:00"], [4, 1, 2]),
    ("month", ["2024-01", "2024-02", "2024-03"], [744, 696, 744]),
    ("date", ["2024-01-31", "2024-02-29", "2024-03-31"], [744, 696, 744]),
    ("day", ["2024-03-30T00:00+01:00", "2024-03-31T00:00+01:00", "2024-04-01T00:00+02:00"], [24, 23, 24]),
]


@pytest.mark.parametrize(("header", "times", "hours"), EVEN + UNEVEN, ids=lambda value: str(value)[:26])
def test_rows_in_any_order_are_read_in_the_order_of_their_times(saved, header, times, hours):
    heading, *rows = numbered(header, times)
    for order in ((0, 1, 2), (2, 1, 0), (1, 2, 0)):
        power, lengths, notes = read(saved("\n".join([heading, *(rows[k] for k in order)])))
        assert power == [1, 2, 3]
        assert lengths == pytest.approx(hours if isinstance(hours, list) else [hours] * 3)
        assert notes.warnings == []


@pytest.mark.parametrize("times", [["23:00", "00:00", "01:00"], [23, 0, 1], [24, 1, 2]])
def test_times_of_day_run_through_midnight(saved, times):
    heading, *rows = numbered("hour", times)
    for ordered in (rows, rows[::-1]):
        assert read(saved("\n".join([heading, *ordered])))[:2] == ([1, 2, 3], [1, 1, 1])


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        *(("Europe/Paris", "2024-03-31"), ("Europe/Paris", "2024-10-27"), ("Europe/Lisbon", "2023-10-29")),
        *(("America/Chicago", "2024-03-10"), ("America/Denver", "2024-11-03"), ("Australia/Melbourne", "2024-04-07")),
    ],
)
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("form", ["{0:%Y-%m-%d %H:%M}", "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}"])
def test_local_time_across_a_change_of_the_clocks(saved, zone, day, minutes, form):
    first = datetime.datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone)).astimezone(datetime.UTC)
    count = 5 * 60 // minutes
    clocks = [(first + datetime.timedelta(minutes=k * minutes)).astimezone(ZoneInfo(zone)) for k in range(count + 1)]
    heading, *rows = numbered("time", [form.format(*clocks[k : k + 2]) for k in range(count)])
    for ordered in (rows, rows[::-1]):
        power, hours, notes = read(saved("\n".join([heading, *ordered])))
        assert (power, hours) == (list(range(1, count + 1)), [minutes / 60] * count)
        assert "daylight saving" in notes.warnings[0]


@pytest.mark.parametrize(
    ("header", "days", "hours"),
    [
        ("date,hour", {"2024-11-03": range(1, 26), "2024-11-04": range(1, 25)}, 1),
        ("date,HE", {"2024-03-10": [1, 2, *range(4, 25)], "2024-03-11": range(1, 25)}, 1),
        ("date,period", {"2024-03-30": range(1, 49), "2024-03-31": range(1, 47), "2024-04-01": range(1, 49)}, 0.5),
    ],
)
def test_numbered_periods_on_a_day_of_23_or_25_hours(saved, header, days, hours):
    heading, *rows = numbered(header, [f"{day},{number}" for day, numbers in days.items() for number in numbers])
    random.Random(0).shuffle(rows)
    power, lengths, notes = read(saved("\n".join([heading, *rows])))
    assert (power, set(lengths)) == (list(range(1, len(rows) + 1)), {hours})
    assert "daylight saving" in notes.warnings[0]


@pytest.mark.parametrize(
    ("header", "times", "words"),
    [
        ("time", ["2024-01-01 00:00", "2024-01-01 01:00", "2024-01-01 03:00"], "line 4: there is a gap between"),
        ("time", ["2024-06-02 01:00", "2024-06-02 03:00", "2024-06-02 04:00"], "line 3: there is a gap"),
        ("time", ["2024-03-31 01:00Z", "2024-03-31 03:00Z", "2024-03-31 04:00Z"], "gap"),
        ("time", ["2024-01-01 01:00+01:00", "2024-01-01 00:00Z"], "comes twice"),
        ("time", ["2024-01-01 00:00+01:00", "2024-01-01 01:00"], "line 3.*no zone"),
        ("date", ["01/02/2024", "02/02/2024", "03/02/2024"], "ambiguous.*day/month/year and month/day/year"),
        ("date", ["13/01/2024", "01/14/2024"], "line 3.*not a time like the others"),
        ("date", ["2024-01-01", "2024-01-01"], "comes twice"),
        ("time", ["2024-01-01 00:00", "", "2024-01-01 02:00"], "line 3.*time is missing"),
        ("time", ["2024-01-01 00:00", "2024-01-01 01:00", "Average"], "line 4.*'Average'"),
        ("hour", [1, 2, 4], "gap between '2' and '4'"),
        ("hour", [1, 2, 1, 2], "comes twice"),
        ("date,hour", ["2024-01-01,1", "2024-01-01,2", "2024-01-02,3"], "gap"),
        ("date", ["9999-11-01", "9999-12-01"], "out of range"),
        ("hour", [1, 1e300], "out of range"),
        ("period", [1, 2, 2, 3], "comes twice"),
        ("hours", [8, 10, 6], "'hour' or 'duration'"),
        ("duration", [1, 0], "line 3.*must last"),
        ("date,hour", ["2024-01-01,22", "2024-01-01,23", "2024-01-02,1"], "gap"),
        ("date,period", ["2024-01-01,46", "2024-01-01,47", "2024-01-02,1"], "gap"),
        ("year,month,day", ["2023,2,28", "2023,2,29"], "line 3: there is no such date"),
        ("start,end", ["00:00,00:15", "01:00,01:15"], "gap"),
        ("start,end", ["00:00,02:00", "01:00,02:00"], "falls within"),
        ("hour,kind", [f"{hour},{kind}" for kind in ("real", "plan") for hour in range(24)], "twice.*'kind'"),
    ],
    ids=lambda value: str(value)[:26],
)
def test_broken_times_are_refused(saved, header, times, words):
    with pytest.raises(saddlenet.InputError, match=words):
        read(saved("\n".join(numbered(header, times))))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,value\n1/1/2024 0:00,\n1/1/2024 1:00,5\n1/1/2024 2:00,6\n", "line 2.*empty"),
        ("time,demand\n1/1/2024 0:00,n/a\n1/1/2024 1:00,5\n1/1/2024 2:00,6\n", "line 2.*'n/a'"),
        ("00:00,\n01:00,\n02:00,5\n03:00,6\n", "line 1.*empty"),
        ("day,value\nMon,\nTue,5\nWed,6\n", "line 2.*empty"),
        ("hour,north load,south load\n1,5,6\n2,5,6\n", "2 columns of numbers .'north load', 'south load'"),
        ("hour,demand\n1,5 MW\n2,6 MWh\n", "mix units"),
    ],
)
def test_a_missing_or_doubtful_value_is_refused(saved, text, words):
    with pytest.raises(saddlenet.InputError, match=words):
        read(saved(text))


def test_a_matrix_keeps_a_first_row_that_has_lost_its_number(saved):
    with pytest.raises(saddlenet.InputError, match=r"line 2.*empty"):
        read_numbers(saved("name,size\nmill,\ncampus,5\nport,6\n"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,demand\nnoon,5\nmorning,6\n", "'time' is not understood as times"),
        ("Zeitraum,demand\n2. Mai 2024 00:15,5\n2. Mai 2024 00:00,6\n", "'Zeitraum' is not understood as times"),
        ("date,hour,demand\n2024-01-01,1,5\n2024-01-02,2,6\n", "25 h apart"),
        ("time,price\n00:00,5\n01:00,6\n", "seems to be something else"),
        ("time,demand\n0,5\n15,6\n", "does not tell how long"),
        (",demand\n7,5\n3,6\n", "does not count up"),
        ("demand\n5\n\n6\n7\n", "line 4: the empty line"),
        ("hour,demand (p.u.)\n1,5\n2,6\n", "not in a unit of power"),
        ("\n".join(numbered("hour", [*range(24)] * 2)), "successive days"),
    ],
    ids=lambda value: value[:26],
)
def test_what_is_assumed_gets_a_warning(saved, text, words):
    assert words in "".join(read(saved(text))[2].warnings)


@pytest.mark.parametrize(
    "text",
    [
        "time,load_kw\n00:00,500000\n00:30,600000\n",
        "time,LoadGW\n00:00,0.5\n00:30,0.6\n",
        "time;Last [MWh]\n00:00;250\n00:30;300\n",
        "time,demand\n,GW\n00:00,0.5\n00:30,0.6\n",
        "Demand in gigawatts\ntime,value\n00:00,0.5\n00:30,0.6\n",
        "hour,demand\n1,500 MW\n2,0.6 GW\n",
        "demand\n0.5 GW\n0.6GW\n",
        "time,value,unit\n00:00,250000,kWh\n00:30,300,MWh\n",
        "time,price ($/MWh),demand (MWh/h)\n00:00,30,500\n00:30,40,600\n",
        "time,Load (forecast),Actual load\n00:00,1,500\n00:30,2,600\n",
        "time,forecast,actual\n00:00,1,500\n00:30,2,600\n",
        "time,north load,Total Load MW,temperature\n00:00,1,500,3\n00:30,2,600,4\n",
        "time,kind,value\n00:00,Total,500\n00:30,Total,600\n",
        "hour,value\n1,500\n2,600\n",
        ",0\n2024-01-01 01:00:00,600\n2024-01-01 00:00:00,500\n",
        "2024-01-01 01:00,600\n2024-01-01 00:00,500\n",
    ],
)
def test_the_column_and_its_unit_are_found(saved, text):
    assert read(saved(text))[0] == pytest.approx([500, 600])


def test_a_workbook_with_cells_of_dates_and_times(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "Load (kW)"])
    book.active.append([datetime.date(2024, 1, 2), datetime.time(0, 0), 2000])
    book.active.append([datetime.date(2024, 1, 1), datetime.time(23, 45), 1000])
    book.save(tmp_path / "load.xlsx")
    assert read(tmp_path / "load.xlsx")[:2] == ([1, 2], [0.25, 0.25])


@pytest.mark.parametrize(
    ("capacity", "demand", "expected", "warns"),
    [("pmax (kW)", "0.5 MW", 500, False), ("pmax", "500 kW", 500, True), ("pmax", "500000 kW", 500, True)],
)
def test_the_demand_is_converted_to_the_unit_of_the_generators(saved, capacity, demand, expected, warns):
    result = solve(saved(f"b,{capacity}\n1,900\n2,900\n", "units.csv"), demand=saved(f"demand\n{demand}\n"))
    assert result.objective == pytest.approx(expected, rel=1e-5)
    assert bool(result.warnings) == warns


QUARTERS = "time,demand\n00:00,50\n00:15,100\n"


@pytest.mark.parametrize(("heading", "limit"), [("ramp", 15), ("ramp (MW/h)", 60), ("ramp (MW/min)", 1)])
def test_a_tables_ramp_limit_follows_its_heading(saved, heading, limit):
    """The cheap unit rises from 50 to 65 MW. A MWh more in the first period would save one of the dear unit."""
    table = saved(f"name,b,pmax,{heading}\ncheap,10,200,{limit}\ndear,30,200,\n", "units.csv")
    result = solve(table, demand=saved(QUARTERS))
    assert result.objective == pytest.approx((500 + 650 + 35 * 30) / 4, rel=1e-5)
    assert result.multipliers == pytest.approx({"balance1": 10, "balance2": -30}, rel=1e-3)


@pytest.mark.parametrize(("demand", "rise"), [(QUARTERS, 7.5), ("duration,demand\n0.5,50\n1.5,100\n", 30)])
def test_a_cases_ramp_rate_has_the_time_between_the_periods(saved, demand, rise):
    case = (FILES / "three.m").read_text().replace("200 0 0 0 0 0 0 0 0 0 0", "200 0 0 0 0 0 0 0 0 0 15")
    result = solve(saved(case, "ramps.m"), model="dc-opf", demand=saved(demand))
    assert result.outputs["dispatch"]["gen1 @2"] == pytest.approx(50 + rise, abs=1e-3)


def test_ac_takes_one_interval_of_energy(saved):
    hour = solve(FILES / "three.m", model="ac-opf")
    quarter = solve(FILES / "three.m", model="ac-opf", demand=saved("start,end,load (MWh)\n12:00,12:15,40\n"))
    assert quarter.objective == pytest.approx(hour.objective / 4, rel=1e-6)


@pytest.mark.parametrize(
    "demand",
    [[500, 600], (500.0, 600.0), np.array([500, 600]), np.array([[500], [600]], "f4"), list(np.array([500.0, 600.0]))],
)
def test_arrays_and_lists(demand):
    rows = saddlenet.load(UNITS, demand=demand).to_dict()["coupling"]
    assert rows == {"balance1": {"equals": 500}, "balance2": {"equals": 600}}


@pytest.mark.parametrize(
    "demand", [[], np.ones((2, 2)), [1, np.nan], np.ma.array([1, 2], mask=[0, 1]), {"a": 1}, True, [1j], [[1], [1, 2]]]
)
def test_what_is_no_series_is_refused(demand):
    with pytest.raises(saddlenet.InputError, match=r"^demand"):
        saddlenet.load(UNITS, demand=demand)


def test_pandas_objects_follow_their_index():
    pd = pytest.importorskip("pandas")
    times = pd.date_range("2024-10-27 01:30", periods=5, freq="30min", tz="Europe/Berlin")
    series = pd.Series([1.0, 2, 3, 4, 5], times)
    expected = ([1, 2, 3, 4, 5], [0.5] * 5)
    for given in (
        series.iloc[[3, 0, 4, 1, 2]],
        (series / 1000).rename("load (GW)"),
        series.tz_convert(None).to_period("30min"),
        series.set_axis(times - times[0]),
        pd.DataFrame({"time": times, "wind": 7, "load": series.to_numpy()})[::-1],
    ):
        assert read(given)[:2] == expected
    assert read(pd.Series([5, 6]))[:2] == ([5, 6], [1, 1])
    assert solve(UNITS, demand=series).objective == pytest.approx(10 * 15 / 2, rel=1e-5)
    for given, words in ((series.drop(times[2]), "gap"), (series.where(series != 2), "row 2.*'nan'")):
        with pytest.raises(saddlenet.InputError, match=words):
            read(given)


@pytest.mark.parametrize(
    ("heading", "warning"),
    [
        ("Energy demand (MU)", "not in a unit"),
        ("load [GJ]", "not in a unit"),
        ("demand_MU", "not in a unit"),
        ("demand in quads", "not in a unit"),
        ("load\n,(MU)", "not in a unit"),
        ("load (1000 MW)", "without its factor"),
        ("load (million kWh)", "without its factor"),
        ("load (actual)", None),
        ("load (north) [MW]", None),
    ],
)
def test_a_unit_that_is_not_understood_gets_a_warning(saved, heading, warning):
    warnings = read(saved(f"time,{heading}\n00:00,1\n01:00,2\n"))[2].warnings
    assert [warning in text for text in warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("header", "times", "days"),
    [
        ("", ["2024-01-01/2024-01-07", "2024-01-08/2024-01-14"], [7, 7]),
        ("", ["2024-01-01/2024-01-08", "2024-01-08/2024-01-15"], [7, 7]),
        ("start,end", ["2024-01-01,2024-01-31", "2024-02-01,2024-02-29"], [31, 29]),
        ("start,end", ["2024-01-01,2024-01-01", "2024-01-02,2024-01-03"], [1, 2]),
    ],
)
def test_a_range_of_dates_may_include_its_last_day(saved, header, times, days):
    _, hours, notes = read(saved("\n".join(numbered(header, times))))
    assert (hours, notes.warnings) == ([24 * count for count in days], [])


def test_a_missing_week_is_a_gap(saved):
    weeks = ["2024-01-01/2024-01-07", "2024-01-08/2024-01-14", "2024-01-22/2024-01-28"]
    with pytest.raises(saddlenet.InputError, match="gap between '2024-01-08/2024-01-14' and"):
        read(saved("\n".join(numbered("", weeks))))


@pytest.mark.parametrize("heading", ["ts", "t", "", "recorded_at"])
@pytest.mark.parametrize("in_a_second", [1, 10**3, 10**6, 10**9])
def test_unix_times_are_found_under_any_heading(saved, heading, in_a_second):
    times = [(1729996200 + 900 * k) * in_a_second for k in (2, 1, 0)]
    values, hours, notes = read(saved("\n".join(numbered(heading, times))))
    assert (values, hours, notes.warnings) == ([3, 2, 1], [0.25] * 3, [])


def test_large_numbers_are_not_taken_for_times(saved):
    values, hours, _ = read(saved("\n".join(numbered("wind_W", [1500000000, 1200000000, 1800000000]))))
    assert (values, hours) == ([1, 2, 3], [1] * 3)


@pytest.mark.parametrize("mark", ["/", " to "])
@pytest.mark.parametrize("value", ["", "NaN"])
def test_a_first_range_without_a_value_is_not_taken_for_a_header(saved, mark, value):
    text = f",load\n2024-01-01{mark}2024-01-07,{value}\n2024-01-08{mark}2024-01-14,2\n2024-01-15{mark}2024-01-21,3"
    with pytest.raises(saddlenet.InputError, match="line 2, column 2"):
        read(saved(text))
