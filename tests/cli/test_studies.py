"""Study files, and results that are made again."""

import json
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import mpoxjax as mx

MODEL = """
import mpoxjax as mx

class SIS(mx.Model):
    beta: float
    gamma: float
    sigma: float = 0.1
    compartments, infected = ("S", "I"), ("I",)

    def flows(self, t, y):
        rate = self.beta * y.S * y.I / (y.S + y.I)
        return [mx.Flow("S", "I", rate, True), mx.Flow("I", "S", self.gamma * y.I)]

    def noise(self, t, y):
        return [{"I": self.sigma * y.I}]

scenario = mx.Scenario(SIS(0.3, 0.2), {"S": 95, "I": 5}, 20)
"""
STUDY = """
verb = "simulate"
model = "sis.py:SIS"
horizon = 20
[parameters]
beta = { seasonal = { mean = 0.3, amplitude = 0.5, period = 10 } }
gamma = "recovery.csv"
[initial]
S = 95
I = 5
[grid]
beta.amplitude = "0:1:3"
"S,I" = [[95, 5], [50, 50]]
[options]
paths = 50
seed = 3
times = [10, 20]
[output]
out = "result.nc"
"""


@pytest.fixture
def folder(command):
    Path("sis.py").write_text(MODEL)
    Path("recovery.csv").write_text("time;gamma\n0;0,1\n20;0,3\n")


def test_init_writes_a_study_that_runs_and_never_overwrites(command):
    assert command("init")[0] == 0
    assert command("run study.toml --paths 50")[0] == 0
    assert xr.load_dataset("result.nc").probability.sizes == {"eta_3": 7}
    assert Path("result.png").read_bytes().startswith(b"\x89PNG")
    assert command("init")[0] == 2


def test_a_result_holds_enough_to_run_its_study_again(command, folder):
    Path("study.toml").write_text(STUDY)
    assert command("run study.toml")[0] == 0
    Path("recovery.csv").unlink()
    status, _, err = command("run result.nc")
    assert status == 2
    assert "--model sis.py:SIS" in err  # a result alone never runs code
    assert command("run result.nc --model sis.py:SIS --out again.nc")[0] == 0
    assert xr.load_dataset("again.nc").state_mean.shape == (3, 2, 2, 2)
    xr.testing.assert_identical(
        xr.load_dataset("again.nc"), xr.load_dataset("result.nc")
    )


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (
            "extinction --method ssa --without-noise --established 20 "
            "--precision 0.02 --design cells.csv",
            "probability",
        ),
        (
            "extinction --gradient beta,sigma --threshold 4 --paths 500 --dt 1",
            "derivative_error",
        ),
        ("simulate --set gamma=recovery.csv --paths 20 --keep 2 --dt 1", "state_mean"),
        ("outcomes --burn-in 5 --bins 10 --paths 20 --dt 1", "peak_time"),
        ("solve --times 0,20 --grid beta=0.2,0.3", "state"),
        ("r0 --grid beta=0.1:0.4:5 --grid gamma=0.1:0.4:5", "value"),
        ("branching --grid I=1,2", "0.444444"),
        ("sensitivity", "index"),
        (
            "sobol --range beta=0.1:0.5 --range gamma=0.1:0.5 --samples 64",
            "total_order",
        ),
        ("prcc --range beta=0.1:0.5 --range gamma=0.1:0.5 --samples 64", "p_value"),
        ("critical --parameter beta --between 0.1:1 --grid gamma=0.2,0.25", "0.25"),
        ("lyapunov --paths 2 --grid beta=0.2,0.3", "0.095"),
        ("check-step --of simulate --paths 20 --dt 1", "change"),
        ("thresholds --paths 2", "the exact threshold"),
        ("equilibria", "endemic"),
    ],
    ids=lambda text: text.split()[0],
)
@pytest.mark.slow
def test_every_verb_prints_draws_writes_and_runs_again(
    command, folder, arguments, expected
):
    Path("cells.csv").write_text("beta,I\n0.3,1\n0.4,2\n")
    verb, *flags = arguments.split()
    drawn = verb not in ("check-step", "thresholds", "equilibria")
    plot = ["--plot", "a.svg"] if drawn else []
    status, out, err = command(
        verb,
        "sis.py:scenario",
        *flags,
        "--out",
        "result.nc",
        *plot,
    )
    assert (status, err) == (0, "")
    assert expected in out
    assert Path("a.svg").exists() == drawn
    status, out, _ = command(
        "run result.nc --model sis.py:scenario --out again.nc --json"
    )
    assert status == 0
    assert json.loads(out)["table"]
    xr.testing.assert_identical(
        xr.load_dataset("again.nc"), xr.load_dataset("result.nc")
    )


def test_hawkes_from_a_file(command):
    Path("a.toml").write_text(
        'verb = "hawkes"\nhorizon = 5\n'
        "[parameters]\nbaseline = 1\nexcitation = [0.1, 0.2]\ndecay = [1, 2]"
    )
    assert command("run a.toml --paths 10 --out a.nc --plot a.png")[0] == 0
    assert command("run a.nc --out b.nc")[0] == 0
    xr.testing.assert_identical(xr.load_dataset("a.nc"), xr.load_dataset("b.nc"))


def test_sensitivity_is_sorted_by_size(command):
    assert command("sensitivity hussain-baseline --of R_s --out table.csv")[0] == 0
    table = pd.read_csv("table.csv")
    assert table["index"].abs().is_monotonic_decreasing
    assert table.parameter[0] == "mu"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon =", "horizen =", "'horizen'. Did you mean 'horizon'"),
        ("horizon = 20", 'horizon = "long"', "horizon = 'long'"),
        ("horizon = 20", "horizon = 20\npaths = 5", "under [options]"),
        ("horizon = 20", "horizon = 2,5", "line 4"),
        ("seed", "sede", "Did you mean 'seed'"),
        ("out =", "outt =", "Did you mean 'out'"),
        ("period", "perod", "Did you mean 'period'"),
        ("gamma =", "gama =", "Did you mean 'gamma'"),
        ('gamma = "recovery.csv"', "", "needs a value for gamma"),
        ('"simulate"', '"simulation"', "Did you mean 'simulate'"),
        (":SIS", ":SIR", "Did you mean 'SIS'"),
        ('out = "result.nc"', 'plot = "result.png"', "grid dimensions"),
    ],
)
def test_mistakes_in_a_study_file(command, folder, old, new, message):
    Path("study.toml").write_text(STUDY.replace(old, new))
    status, _, err = command("run study.toml")
    assert status == 2
    assert message in err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("self.gamma", "gamma", "line 12: NameError"),
        ("class", "clas", "line 4: SyntaxError"),
    ],
)
def test_a_mistake_in_a_model_file_gives_its_line(command, old, new, message):
    Path("sis.py").write_text(MODEL.replace(old, new))
    status, _, err = command("solve sis.py:scenario")
    assert status == 2
    assert f"sis.py, {message}" in err


def test_info(command):
    assert "cpu" in command("info")[1]


@pytest.mark.parametrize(
    ("paper", "figures", "disagreements"),
    [
        ("rahman", range(2, 10), 1),
        ("dinunno", range(2, 9), 2),
        ("leandry", range(2, 13), 9),
        ("hussain", range(1, 10), 2),
        ("liu", range(2, 5), 0),
    ],
)
@pytest.mark.long
def test_reproduce(command, paper, figures, disagreements):
    assert command(f"reproduce {paper} --out made --paths 20")[0] == 0
    contents = pd.read_csv("made/contents.csv")
    assert {f"figure-{number}.png" for number in figures} <= set(contents.file)
    assert all(Path("made", name).stat().st_size for name in contents.file)
    assert (pd.read_csv("made/values.csv").agrees == "NO").sum() == disagreements


@pytest.mark.parametrize(
    "line", ["solve rahman-4.3 --design p.csv --out p.csv", "run study.toml"]
)
def test_an_input_table_is_never_replaced(command, line):
    Path("p.csv").write_text("p\n0.5\n")
    Path("study.toml").write_text(
        'preset = "rahman-4.3"\ndesign = "p.csv"\n[output]\nout = "p.csv"\n'
    )
    status, _, error = command(line)
    assert status == 2 and "a table that this study reads" in error
    assert Path("p.csv").read_text() == "p\n0.5\n"


@pytest.mark.parametrize("key", ["draws", "fitted"])
def test_a_fit_that_a_study_reads_is_never_replaced(command, key):
    sample = {"sample": (("draw", "parameter"), [[0.02], [0.021]])}
    scenario = mx.preset("rahman-4.3").replace(horizon=1)
    fit = xr.Dataset(
        sample,
        {"parameter": ["eta_3"]},
        mx.solve(scenario).attrs | {"verb": "fit", "method": "ode"},
    )
    fit.to_netcdf("fit.nc")
    stored = Path("fit.nc").read_bytes()
    Path("cases.csv").write_text("day,cases\n1,3\n2,4\n")
    if key == "draws":
        verb = 'verb = "simulate"'
        data = ""
    else:
        verb = 'verb = "forecast"\nreports = "infections"'
        data = 'horizon = 3\n[data]\nfile = "cases.csv"'
    Path("study.toml").write_text(
        f'preset = "rahman-4.3"\nhorizon = 3\n{verb}\n'
        f'[options]\n{key} = "fit.nc"\n{data}\n[output]\nout = "fit.nc"\n'
    )
    status, _, error = command("run study.toml")
    assert status == 2 and "a table that this study reads" in error
    assert Path("fit.nc").read_bytes() == stored


@pytest.mark.parametrize(
    "line",
    [
        "likelihood rahman-4.3 --data cases.csv --reports infections "
        "--start 01/05/2022 --dayfirst --out a.nc",
        "run study.toml",
    ],
)
def test_dayfirst_holds_for_the_start_of_case_counts(command, line):
    Path("cases.csv").write_text("date,cases\n02/05/2022,3\n03/05/2022,4\n")
    Path("study.toml").write_text(
        'preset = "rahman-4.3"\nverb = "likelihood"\nreports = "infections"\n'
        'start = "01/05/2022"\ndayfirst = true\n'
        '[data]\nfile = "cases.csv"\n[output]\nout = "a.nc"\n'
    )
    status, _, error = command(line)
    assert status == 0, error
    assert xr.load_dataset("a.nc").time.values.tolist() == [1, 2]


@pytest.mark.parametrize(
    "line",
    ["solve a.toml --out p.csv", "compare rahman-4.3 a.toml --out p.csv", "run b.toml"],
)
def test_a_table_of_a_study_that_stands_for_a_scenario_is_never_replaced(command, line):
    Path("p.csv").write_text("time,p\n0,0.5\n")
    Path("a.toml").write_text('preset = "rahman-4.3"\n[parameters]\np = "p.csv"\n')
    Path("b.toml").write_text(
        'preset = "rahman-4.3"\nverb = "compare"\n'
        '[options]\nother = "a.toml"\n[output]\nout = "p.csv"\n'
    )
    status, _, error = command(line)
    assert status == 2 and "a table that this study reads" in error
    assert Path("p.csv").read_text() == "time,p\n0,0.5\n"


def test_a_result_runs_again_with_the_reports_of_its_study_file(command):
    Path("a.toml").write_text(
        'preset = "rahman-4.3"\nhorizon = 2\nreports = "infections"\n'
    )
    assert command("solve a.toml --out a.nc")[0] == 0
    status, _, error = command("run a.nc --out b.nc")
    assert status == 0, error
    xr.testing.assert_equal(xr.load_dataset("a.nc"), xr.load_dataset("b.nc"))
