"""Files that were once read as another problem than their author meant, each with others of its kind."""

import json
import math
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from support import cli

import saddlenet
from saddlenet.scenarios.document import Origin, parse_document
from saddlenet.scenarios.importers.matlab import Workspace

FILES = Path(__file__).parents[1] / "cases" / "files"
DC = {"model": "dc-opf"}
UNITS = "name,b,pmax\nsteam,20,100\ngas,50,100\n"


def solve(path, **options):
    result = saddlenet.run(saddlenet.load(path, **options), engine="sim")
    assert result.converged, result.message
    return result


@pytest.fixture
def saved(tmp_path):
    def save(text, name="units.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("name", "options", "cost", "warned"),
    [
        ("comma-space.csv", {"demand": 150}, 4500, None),
        ("windows-1252.csv", {"demand": 150}, 450, "read as cp1252"),
        ("per-unit-ramp.csv", {"demand": "400,600,800"}, 36000, None),
        ("inactive.csv", {"demand": 300}, 24000, None),
        ("unknown-columns.csv", {"demand": "150, 300"}, 9000, "'RgMax', 'RgMin', 'PgPrev'"),
        ("escaped-name.json", {}, 0.5, None),
        ("solved-format-1.m", DC, 900, None),
        ("two-references.m", DC | {"susceptance": "matpower"}, 3000, "'1', '2' are all reference buses"),
        ("dc-line-gain.m", DC, 800, "'dc 1-2' may run backwards"),
    ],
)
def test_the_reported_files_are_read(name, options, cost, warned):
    result = solve(FILES / name, **options)
    assert result.objective == pytest.approx(cost, rel=1e-5)
    assert [warned in warning for warning in result.warnings] == [True] * bool(warned)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("ascending-coefficients.csv", {"demand": 220}, "as if the cost were a + b*p + c*p^2"),
        ("units.csv", {"demand": str(FILES / "loads.csv")}, "makes these rows look like places"),
        ("uncalculated-formula.xlsx", {"demand": "100,300"}, "its formula has no saved value"),
        ("overload.m", DC, "line 1-2 is rated 100 MW and must carry 150"),
        ("overload.m", DC | {"areas": 1}, "line 1-2 is rated 100 MW and must carry 150"),
    ],
)
def test_the_reported_files_are_refused(name, options, words):
    with pytest.raises(saddlenet.InputError, match=re.escape(words)):
        solve(FILES / name, **options)


@pytest.mark.slow
def test_check_and_run_show_how_a_file_was_understood(tmp_path):
    for command in (["check"], ["run", "--engine", "sim"], ["import", "--out", tmp_path / "a.yaml"]):
        done = cli(*command, FILES / "inactive.csv", "--demand", "300, 400")
        for words in ("pmax = 'p_nom'", "left out: 1 generators", "0 to 500 MW", "2 periods", "700 in total"):
            assert words in done.stdout + done.stderr


@pytest.mark.parametrize(
    "text",
    [
        "name, b, pmax\nsteam, 20, 100\ngas, 50, 100\n",
        "name; b; pmax\nsteam; 20,0; 100\ngas; 50,0; 100\n",
        "name,bus,b,pmax\nsteam,1,20,100\ngas,2,50,100\n",
        ",name,b,pmax,fuel\n0,steam,20,100,coal\n1,gas,50,100,gas\n",
        "name,p_nom,p_max_pu,p_min_pu,marginal_cost,committable\nsteam,200,0.5,,20,False\ngas,100,,0.1,50,False\n",
    ],
)
def test_an_ordinary_table_is_read_without_a_word(saved, text):
    result = solve(saved(text), demand=150)
    assert (list(result.x), round(result.objective), result.warnings) == (["steam", "gas"], 4500, [])


@pytest.mark.parametrize(
    ("names", "page"),
    [(["Genève", "Mühle"], "cp1252"), (["Саяно-Шушенская станция", "Братская электростанция"], "cp1251")],
)
def test_a_code_page_is_guessed_and_named(saved, names, page):
    table = saved(UNITS.replace("steam", names[0]).replace("gas", names[1]), encoding=page)
    agents = "".join(f"  {name}: {{cost: x^2}}\n" for name in names)
    for result in (solve(table, demand=150), solve(saved(f"shared: {{}}\nagents:\n{agents}", "a.yaml", page))):
        assert list(result.agents) == names
        assert f"read as {page}" in result.warnings[0]


@pytest.mark.parametrize(
    ("table", "demand", "words"),
    [
        ("name,b,pmax,ramp\na,20,500,0.3\nb,50,500,0.5\n", "300, 400", "as if it were per unit"),
        ("name,p_nom,marginal_cost,committable\na,500,20,True\n", "300", "unit commitment is not modelled"),
        ("name,p_nom,marginal_cost,p_nom_extendable\na,500,20,1\n", "300", "capacity expansion is not modelled"),
        ("unit,a,b,c,pmin,pmax\nA,500,5,0.004,0,450\nB,0,5.5,0,0,350\n", "300", "as if the cost were"),
        (UNITS, "bus,load\n1,60\n2,90\n", "look like places"),
        (UNITS, "hour,zone,demand\n1,n,60\n1,s,90\n", "look like places"),
        (UNITS, "customer,kept\nmill,60\ncampus,90\n", "look like places"),
    ],
)
def test_an_ambiguous_table_is_refused(saved, table, demand, words):
    with pytest.raises(saddlenet.InputError, match=words):
        saddlenet.load(saved(table), demand=str(saved(demand, "demand.csv")) if "\n" in demand else demand)


def test_other_columns_and_sheets_are_named(saved, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["name", "a", "b", "c", "pmin", "pmax", "must run"])
    book.active.append(["steam", 0, 20, 0, 0, 200, "yes"])
    book.create_sheet("Batteries").append(["b1", 50])
    load = book.create_sheet("Load")
    for row in (["hour", "demand", "wind"], [1, 100, 5], [2, 150, 7]):
        load.append(row)
    book.save(path := tmp_path / "all.xlsx")
    warnings = " ".join(solve(path, demand=str(path)).warnings)
    assert all(name in warnings for name in ("'must run'", "'wind'", "'Batteries' is not used"))
    assert "'Load' is not used" not in warnings
    load["B3"] = "=B2*1.5"
    book.save(path)
    with pytest.raises(saddlenet.InputError, match="sheet 'Load', cell B3: its formula has no saved value"):
        saddlenet.load(path, demand=str(path))


CASE = (FILES / "overload.m").read_text().replace("0.1 0 100", "0.1 0 200")


@pytest.mark.parametrize(
    ("more", "options", "warned"),
    [
        ("mpc.softlims.RATE_A.hl_mod = 'remove';\nmpc.if.map = [1 1];", DC, "mpc.softlims, mpc.if"),
        ("mpc.reserves.req = 20;", {}, "mpc.reserves"),
        ("mpc.bus_name = {'a'};\nmpc.genfuel = {'coal'};\nmpc.dclinecost = [2 0 0 2 0 0];", DC, None),
        ("mpc.bus(2, 2) = 0;", {}, None),
    ],
)
def test_fields_of_a_case(saved, more, options, warned):
    result = solve(saved(CASE + more, "case.m"), **options)
    assert result.objective == pytest.approx(1500, rel=1e-5)
    assert [warned in warning for warning in result.warnings] == [True] * bool(warned)


def test_reference_buses_keep_their_own_angles(saved):
    """θ1 − θ2 = 0.01 rad over 1,000 MW/rad: 10 MW from 1 to 2, and 55 and 45 to the load."""
    text = (FILES / "two-references.m").read_text() + f"mpc.bus(1, 9) = {math.degrees(0.01)};"
    assert solve(saved(text, "case.m"), susceptance="matpower", **DC).objective == pytest.approx(
        65 * 10 + 35 * 50, rel=1e-5
    )


@pytest.mark.parametrize("form", ["struct", "compressed", "tables"])
def test_a_mat_file(tmp_path, form):
    source = FILES / ("solved-format-1.m" if form == "tables" else "dc-line-gain.m")
    workspace = Workspace(source.read_text(), source)
    fields = {
        name: workspace.field(name)
        for name in ("baseMVA", "bus", "gen", "branch", "gencost", "dcline")
        if workspace.has(name)
    }
    content = fields if form == "tables" else {"mpc": fields | {"version": "2", "softlims": {"x": 1}}}
    savemat(path := tmp_path / "case.mat", content, do_compression=form == "compressed")
    result = solve(path, **DC)
    assert result.objective == pytest.approx(900 if form == "tables" else 800, rel=1e-5)
    assert any("mpc.softlims" in warning for warning in result.warnings) == (form != "tables")
    whole = path.read_bytes()
    for damaged in (whole[: len(whole) // 2], b"", b"MATLAB 7.3 MAT-file" + whole, whole[:128]):
        path.write_bytes(damaged)
        with pytest.raises(saddlenet.InputError, match=r"case\.mat"):
            saddlenet.load(path)


def test_a_mat_file_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("saddlenet.scenarios.importers.mat_file.MAX_UNPACKED_BYTES", 2**20)
    savemat(tmp_path / "big.mat", {"bus": np.zeros((500, 500))}, do_compression=True)
    with pytest.raises(saddlenet.InputError, match="more than the limit of 1 MiB"):
        saddlenet.load(tmp_path / "big.mat")


@pytest.mark.parametrize(
    ("name", "words"), [("a.raw", "psse2mpc"), ("a.nc", "export_to_csv_folder"), ("a.p", "to_json")]
)
def test_other_formats_are_told_how_to_convert(saved, name, words):
    with pytest.raises(saddlenet.InputError, match=words):
        saddlenet.load(saved("0, 100.00, 33 / PSS(R)E-33", name))


def test_json_is_json(saved, tmp_path):
    saddlenet.run(FILES / "escaped-name.json", engine="sim", out=tmp_path / "run")
    assert list(saddlenet.load_run(tmp_path / "run").x) == ["𠮷田", "z"]
    name = "a\\/b" + "k" * 1100  # YAML has a limit on the length of a key
    assert solve(saved(f'{{"shared":{{}},\t"agents":{{"{name}"\n:{{"cost":"x^2"}}}}}}', "a.json")).warnings == []
    assert "read as YAML" in solve(saved('{"shared": {}, "agents": {"a": {"cost": "x^2"},}}', "a.json")).warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"agents": {\n"a": {},\n"a": {}}}', "a.json:3: duplicate key 'a', first used on line 2"),
        ('{"agents": {"\\ud842": {}}}', "half of a character"),
        ('{"agents":\n {"a": {"cost" "x"}}}', "a.json:2: not valid JSON"),
        ("[" * 5000, "nested more than 50 deep"),
        (
            json.dumps({"shared": {}, "agents": {"a": {}}, "graph": {"edges": [["a", "a"]]}}, indent=1),
            "a.json:8: graph.edges[0]",
        ),
    ],
    ids=range(5),
)
def test_bad_json_is_explained(saved, text, words):
    with pytest.raises(saddlenet.InputError, match=re.escape(words)):
        saddlenet.load(saved(text, "a.json"))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[&a {p: 1, q: 1}, &b {q: 2, r: 2}, {r: 3, <<: [*a, *b]}]", {"p": 1, "q": 1, "r": 3}),
        ("[{'<<': {p: 1}}]", {"<<": {"p": 1}}),
        (r'["\ud842\udfb7"]', "𠮷"),
        ("[[+.inf, -.INF, 0x1f, 0o17]]", [math.inf, -math.inf, 31, 15]),
        ("[[!!str 1.10, !!str true, ! 2, !!int '3', !!float '1e3']]", ["1.10", "true", "2", 3, 1000.0]),
    ],
)
def test_yaml_follows_its_specification(text, value):
    assert parse_document(text, "a", Origin("a"))[-1] == value
