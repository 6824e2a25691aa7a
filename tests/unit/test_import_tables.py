"""Generator tables and the demand option."""

import json

import openpyxl
import pytest

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.importers import import_scenario

CLEAN = "name,a,b,c,pmin,pmax\nno,0.002,8.5,300,100,1500\n1,0,9,0,-20,200\n"
AGENTS = {
    "no": {"cost": "0.002*x^2 + 8.5*x + 300", "bounds": [100, 1500], "coupling": {"balance": 1}},
    "1": {"cost": "9*x", "bounds": [-20, 200], "coupling": {"balance": 1}},
}


@pytest.fixture
def imported(tmp_path):
    def read(text, saved_as="utf-8", **options):
        path = tmp_path / "units.CSV"
        path.write_bytes(text.encode(saved_as))
        return import_scenario(path, **{"demand": "850"} | options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "Fleet, 2025\n\nUnit;C2;C1;C0;P_min (MW);Max MW\n\nno;0,002;8,5;300;100;1.500\n1;0;9;0;-20;200\n;;;\n",
        "pmax\tpmin\tc\tb\ta\tfuel\tName\nMW\tMW\t$/h\t$/MWh\t$/MW²h\t\t\n1500\t100\t300\t8.5\t2e-3\tcoal\tno\n"
        "200\t-20\t0\t9\t0\thydro\t1\n1700\t80\t\t\t\t\tTotal\n",
        "id,name,a,b,c,pmin,pmax,status\n7,no,0.002,8.5,300,100,1500,yes\n8,old,,,,,,0\n9,1,0,9,0,-20,200,1\n",
        "Kraftwerk,a,b,c,pmin,pmax\n" + CLEAN.partition("\n")[2],
    ],
)
@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_in_many_spellings(imported, text, saved_as):
    scenario = imported(text, saved_as)
    assert scenario["agents"] == AGENTS
    assert scenario["coupling"] == {"balance": {"equals": 850}}
    assert json.loads(json.dumps(scenario)) == scenario


def test_a_workbook_with_the_demand_on_another_sheet(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Fleet"], [], CLEAN.split()[0].split(","), ["no", 0.002, 8.5, 300, 100, 1500], [1, 0, 9, 0, -20, 200]]:
        book.active.append([None, *row])
    day = book.create_sheet("day")
    day.append(["hour", "demand"])
    day.append([1, 850])
    book.save(path := tmp_path / "fleet.xlsx")
    scenario = import_scenario(path, demand=str(path))
    assert (scenario["agents"], scenario["coupling"]) == (AGENTS, {"balance": {"equals": 850}})


def test_names_in_a_code_page_need_the_option(imported):
    text = CLEAN.replace("no,", "Zürich,")
    with pytest.raises(InputError, match=r"line 2, column 1.*--encoding"):
        imported(text, "cp1252")
    assert list(imported(text, "cp1252", encoding="cp1252")["agents"]) == ["Zürich", "1"]


def test_absent_columns_are_zero_when_nothing_else_could_be_them(imported):
    assert imported("b,pmax\n7,900\n")["agents"] == {
        "gen1": {"cost": "7*x", "bounds": [0, 900], "coupling": {"balance": 1}}
    }


def test_ramps_tie_the_periods(imported):
    text = "name,b,pmax,ramp up,ramp down,p0\ng,7,900,50,,700\n"
    assert imported(text, demand="700,740")["agents"]["g"]["constraints"] == ["x[0] <= 750", "x[1] - x[0] <= 50"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN.replace("pmin", "pmn"), {}, r"no column is called pmin \(not recognized: 'pmn'\)"),
        (CLEAN.replace("a,b,c", "alpha,beta,gamma"), {}, "no column is called a or b or c"),
        (CLEAN.replace("name", "c2"), {}, "'c2' and 'a' both mean a"),
        (CLEAN.replace("\n1,", "\nno,"), {}, "line 3: a second generator is called 'no'"),
        (CLEAN.replace("0.002", "-0.002"), {}, r"line 2 \(no\).*not convex"),
        (CLEAN.replace("0.002", ""), {}, "line 2, column 2: the cell is empty"),
        (CLEAN.replace("0.002", "0,002"), {}, "line 2: 7 values under 6 column names"),
        (CLEAN.replace("-20", "300"), {}, "no output lies between Pmin 300 and Pmax 200"),
        (CLEAN.replace("pmin,pmax", "pmin (kW),pmax (MW)"), {}, "mix kW and MW"),
        ("name,a,b,c,pmin,pmax\ng,500,8,0.002,0,900\n", {}, "c2, c1 and c0"),
        ("name,b,pmax,ramp (MW/min)\ng,8,900,2\n", {"demand": "700,800"}, "MW per period"),
        ("name,b,pmax,ramp\ng,8,900,-2\n", {"demand": "700,800"}, "negative"),
        ("name,a,b,c,pmin,pmax\n", {}, "no generator in service"),
        ("hour,demand\n1,5\n", {}, "holds no row of column names"),
        (CLEAN, {"demand": None}, "add --demand"),
        (CLEAN, {"demand": "850,1701"}, "demand in period 2 is 1701 MW.*80 to 1700 MW"),
        (CLEAN, {"demand": "1,200"}, "one number or two periods"),
        (CLEAN, {"demand": "850,5"}, "one number or two periods"),
        (CLEAN, {"demand": "lots"}, "not a number, a list"),
        (CLEAN, {"demand": "nan"}, "finite"),
        (CLEAN, {"demand": "absent.csv"}, "no such file"),
        (CLEAN, {"demand": ",".join(["850"] * 1001)}, "limit of 1,000"),
        (CLEAN, {"areas": 2}, "--areas does not apply"),
        (CLEAN, {"model": "dc-opf", "demand": None}, "needs a MATPOWER case"),
        (CLEAN, {"model": "dcopf"}, "did you mean 'dc-opf'"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_doubtful_input_is_refused_with_its_cause(imported, text, options, message):
    with pytest.raises(InputError, match=message):
        imported(text, **options)
