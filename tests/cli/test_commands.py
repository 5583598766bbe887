"""Commands print and write what the verbs return, and refuse mistakes at once."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpoxjax as mx

SMALL = "rahman-4.3 --set p=0.1 --grid eta_3=0.015:0.027:3 --paths 2e2 --seed 4"


def test_extinction_prints_and_writes_what_python_returns(command):
    grid = {"eta_3": [0.015, 0.021, 0.027]}
    expected = mx.extinction(
        mx.preset("rahman-4.3").replace(p=0.1), grid=grid, paths=200, seed=4
    )
    status, out, err = command(f"extinction {SMALL} --out result.nc")
    assert (status, err) == (0, "")
    assert f" {expected.lower[1].item():.3f} " in out  # the standard error is 0.035
    xr.testing.assert_identical(xr.load_dataset("result.nc"), expected)
    _, out, err = command(f"extinction {SMALL} --out result.csv --json --progress")
    np.testing.assert_allclose(
        pd.read_csv("result.csv").upper, expected.upper, rtol=1e-15
    )
    printed = [row["probability"] for row in json.loads(out)["table"]]
    assert printed == list(expected.probability.values)
    assert "100%" in err


def test_simulate_writes_every_time(command):
    line = "simulate rahman-4.2 --paths 10 --times 0:100:21 --method euler --out s.csv"
    assert command(line)[0] == 0
    table = pd.read_csv("s.csv")
    assert len(table) == 21 * 6
    assert {"time", "compartment", "state_mean", "state_std", "q0.5"} <= set(table)


def test_presets_are_listed(command):
    status, out, _ = command("presets")
    assert status == 0
    assert "rahman-4.2" in out
    assert "dinunno-baseline" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("extinction rahman", "Did you mean 'rahman-4."),
        ("extinction rahman-4.3 --set p", "NAME=VALUE"),
        ("extinction rahman-4.3 --set p=high", "'high' is not a number"),
        ("extinction rahman-4.3 --set p=0 --set p=1", "p twice"),
        ("extinction rahman-4.3 --grid p=0:1", "a:b:n"),
        ("extinction rahman-4.3 --grid p=0:1:1e12", "past the limit"),
        ("extinction rahman-4.3 --grid p=0:1:3:log", "> 0"),
        ("extinction rahman-4.3 --paths 0", "paths = 0"),
        ("extinction rahman-4.3 --dt -1", "dt = -1"),
        ("extinction rahman-4.3 --out missing/result.nc", "cannot be written"),
        ("extinction rahman-4.3 --out result.txt", ".nc, .csv"),
        ("extinction nothing.py:scenario", "no file"),
        ("extinction rahman-4.3 --pahts 5", "--paths"),
    ],
)
def test_mistakes_exit_with_status_2_before_any_work(
    command, compilations, arguments, message
):
    with compilations() as compiled:
        status, out, err = command(arguments)
    assert (status, out, compiled) == (2, "", [])
    assert message in err
    assert "Traceback" not in err


def test_help_imports_nothing_heavy():
    program = """
import contextlib, sys
from mpoxjax.cli.main import run

assert "pydantic" not in sys.modules  # typer may import it, once it parses flags
with contextlib.suppress(SystemExit):
    run(["forecast", "--help"])
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "--fitted" in printed
