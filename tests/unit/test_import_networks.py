"""PyPSA's folders, pandapower's JSON and RTS-GMLC's table. benchmarks/formats.py wrote the first two."""

import json
import shutil
from pathlib import Path

import pytest

import saddlenet

GRIDS = Path(__file__).parents[1] / "cases" / "grids"
COSTS = json.loads((GRIDS / "costs.json").read_text())
RTS = """\
GEN UID,Bus ID,Unit Type,PMax MW,PMin MW,Min Up Time Hr,Ramp Rate MW/Min,Fuel Price $/MMBTU,Output_pct_0,Output_pct_1,\
Output_pct_2,Output_pct_3,HR_avg_0,HR_incr_1,HR_incr_2,HR_incr_3,VOM
1_STEAM_1,1,STEAM,100,40,8,0.5,2,0.4,0.7,1,NA,12000,8000,10000,NA,1
2_CT_1,2,CT,50,0,1,3,5,0.2,1,NA,NA,10000,10000,NA,NA,0
3_WIND_1,3,WIND,10,0,0,10,0,0,0,0,NA,0,0,0,NA,0
"""


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(GRIDS / "pypsa", tmp_path / "network")


@pytest.mark.parametrize("name", ["pypsa", pytest.param("pandapower.json", marks=pytest.mark.slow)])
def test_the_cost_is_that_of_the_files_own_program(name):
    result = saddlenet.run(GRIDS / name, engine="sim")
    assert result.converged
    assert result.objective == pytest.approx(COSTS[name], rel=1e-5)
    assert result.warnings == []
    assert {"unit 0 @2", "ext_grid0"} & result.outputs["dispatch"].keys()


def test_a_dispatch_of_a_pypsa_network_is_cheaper_and_says_what_it_leaves_out():
    result = saddlenet.run(saddlenet.load(GRIDS / "pypsa", model="dispatch"), engine="sim")
    assert result.objective < COSTS["pypsa"]
    assert result.x["contract"] == pytest.approx([10] * 3, abs=1e-3)
    assert "lines and losses play no part" in " ".join(result.reading)


@pytest.mark.parametrize(
    ("file", "text", "words"),
    [
        ("storage_units.csv", "name,bus,p_nom\nbattery,bus 0,5\n", r"\(battery\): this is storage"),
        ("global_constraints.csv", "name,constant\nco2,5\n", "a global constraint"),
        ("links.csv", "name,bus0,bus1,p_nom_extendable\nl,bus 0,bus 1,True\n", "capacity expansion"),
        ("links.csv", "name,bus0,bus1,committable\nl,bus 0,bus 1,True\n", "unit commitment"),
        ("links.csv", "name,bus0,bus1\nl,bus 0,bus 9\n", "'bus 9' is not in buses.csv"),
        ("loads-p_set.csv", ",town 1\n0,5\n", "1 rows for 3 snapshots"),
        ("loads-p_set.csv", ",twon 1\n0,5\n1,5\n2,5\n", "did you mean 'town 1'"),
        ("loads-p_set.csv", ",town 1\n0,5\n1,nan\n2,5\n", "line 3, column 2: 'nan' is not a number"),
        ("loads-p_set.csv", "", "is empty"),
        ("lines.csv", "name,bus0,bus1,type,s_nom\nl,bus 0,bus 1,Al/St,5\n", "calculate_dependent_values"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(folder, file, text, words):
    (folder / file).write_text(text)
    with pytest.raises(saddlenet.InputError, match=words):
        saddlenet.load(folder)


@pytest.mark.slow
def test_a_pandapower_file_runs_no_code_and_storage_is_refused(tmp_path):
    net = json.loads((GRIDS / "pandapower.json").read_text())
    net["_object"]["name"] = {"_module": "os", "_class": "mkdir", "_object": str(tmp_path / "made")}
    net["_object"]["storage"] = net["_object"]["sgen"]
    (tmp_path / "net.json").write_text(json.dumps(net))
    with pytest.raises(saddlenet.InputError, match=r"net\.storage 0 is storage"):
        saddlenet.load(tmp_path / "net.json")
    assert not (tmp_path / "made").exists()


def test_the_rts_table(tmp_path):
    """Steam costs 1,000 at 40 MW, then 17 and 21 a MW, and ramps by 30 an hour. The turbine costs 50 a MW."""
    (path := tmp_path / "gen.csv").write_text(RTS)
    result = saddlenet.run(saddlenet.load(path, demand="50, 110"), engine="sim")
    assert result.objective == pytest.approx((1000 + 10 * 17) + (1000 + 30 * 17 + 10 * 21 + 20 * 50), rel=1e-5)
    assert ["'Min Up Time Hr'" in result.warnings[0], "'3_WIND_1'" in result.warnings[1]] == [True, True]
    path.write_text(RTS + "4_STORAGE_1,4,STORAGE,10,0,0,10,0,0,0,0,NA,0,0,0,NA,0\n")
    with pytest.raises(saddlenet.InputError, match=r"\(4_STORAGE_1\): storage is not modelled"):
        saddlenet.load(path, demand=50)
