"""Models with groups on the command line, in study files and in figures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grouped_models import ACTIVITY, CONTACTS, GROUPED, ZOONOSIS

import mpoxjax as mx
from mpoxjax.files.arrays import read_array

MODELS = Path(__file__).parents[1] / "grouped_models.py"
MATRICES = {
    "bare": "1,0.3\n2,4\n",
    "spaces": "1 0.3\n2 4\n",
    "decimal commas": "1;0,3\n2;4\n",
    "numbered by pandas": pd.DataFrame(CONTACTS).to_csv(),
    "numbered by R": '"V1" "V2"\n"1" 1 0.3\n"2" 2 4\n',
    "labelled, in another order": "activity,high,low\nlow,0.3,1\nhigh,4,2\n",
    "a header alone": "HIGH,Low\n4,2\n0.3,1\n",
}


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(tmp_path, name):
    (tmp_path / "contacts.csv").write_text(MATRICES[name])
    np.testing.assert_array_equal(
        read_array(tmp_path / "contacts.csv", "contacts", [ACTIVITY]), CONTACTS
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",low,mid\nlow,1,2\nmid,3,4\n", "labels low, mid.* activity: low, high"),
        ("1,2\n3,4,5\n6,7\n", "line 2"),
    ],
)
def test_matrices_that_do_not_fit(tmp_path, text, message):
    (tmp_path / "contacts.csv").write_text(text)
    with pytest.raises(mx.MpoxjaxError, match=message):
        read_array(tmp_path / "contacts.csv", "contacts", [ACTIVITY])


@pytest.mark.slow
def test_flags_a_study_file_and_a_rerun_agree(command):
    Path("contacts.csv").write_text("2,0.6\n4,8\n")
    Path("people.csv").write_text("Activity,s,I\nhigh,240,10\nlow,750,0\n")
    Path("cells.csv").write_text('"contacts[0,1]",i[low]\n0.5,1\n')
    Path("study.toml").write_text(
        f'verb = "solve"\nmodel = "{MODELS}:Mpox"\nhorizon = 60\n'
        'initial = "people.csv"\ndesign = "cells.csv"\n'
        '[parameters]\ncontacts = "contacts.csv"\n"contacts[1,1]" = 5\n'
        '[output]\nout = "study.nc"\n'
    )
    flags = (
        "--initial people.csv --set contacts=contacts.csv --set contacts[1,1]=5 "
        "--grid contacts[0,1],I[low]=0.5"
    )
    status, out, _ = command(
        f"solve {MODELS}:GROUPED {flags} --by-group --json --plot groups.png"
    )
    assert status == 0
    expected = GROUPED.replace(contacts=[[2, 0.5], [4, 5]], S=[750, 240], I=[0.5, 10])
    last = json.loads(out)["table"][-1]
    final_state = mx.solve(expected).state_by_group.values[-1, -1, -1]
    assert last["compartment"] == "R[high]"
    assert last["state"] == pytest.approx(final_state)

    assert command("run study.toml")[0] == 0
    assert command(f"run study.nc --model {MODELS}:Mpox --out again.nc")[0] == 0
    for file in ("study.nc", "again.nc"):
        solved = mx.solve(expected.replace(I=[1, 10])).state_by_group
        np.testing.assert_allclose(
            xr.load_dataset(file).state_by_group[0], solved, rtol=1e-8, atol=1e-9
        )
    assert "S[high]" in command(f"show {MODELS}:GROUPED")[1]


@pytest.mark.long
def test_a_panel_for_each_group():
    def panels(figure):
        return [axes.get_ylabel().partition(" ")[0] for axes in figure.axes]

    result = mx.simulate(GROUPED, paths=3, keep=3)
    assert panels(mx.plot.fan(result, mx.solve(GROUPED), "I", by_group=True)) == [
        "I[low]",
        "I[high]",
    ]
    assert panels(mx.plot.paths(result, compartments=["S[high]"])) == ["S[high]"]
    assert panels(mx.plot.fan(result)) == ["S", "E", "I", "R"]
    assert panels(mx.plot.lines(mx.solve(ZOONOSIS), ["V", "X"], by_group=True)) == [
        "V[young]",
        "V[old]",
        "X",
    ]
    assert len(mx.plot.flow_diagram(GROUPED).axes[0].patches) == 3
