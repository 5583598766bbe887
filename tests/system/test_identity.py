"""Compiled kernels and checkpoints follow the current code and numbers."""

import ast
import graphlib
import warnings
from functools import partial
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from toy_models import Geometric

import mpoxjax as mx
from mpoxjax.ensemble.storage.description import first_difference
from mpoxjax.inference.data import make_problem
from mpoxjax.inference.identity import describing
from mpoxjax.system import identity

NOTEBOOK = {"factor": 1.0, "table": np.ones(3)}


class Edited(mx.Model):
    compartments = infected = ("I",)

    def flows(self, t, y):
        births = NOTEBOOK["factor"] * jnp.sum(NOTEBOOK["table"] * y.I)
        return [mx.Flow(None, "I", births / 3, infection=True), mx.Flow("I", None, y.I)]


@pytest.mark.parametrize(
    ("name", "value"), [("factor", 2.0), ("table", np.array([1.0, 1, 4]))]
)
@pytest.mark.slow
def test_an_edit_to_a_global_gives_the_new_result(monkeypatch, tmp_path, name, value):
    scenario = mx.Scenario(Edited(), {"I": 1}, 1, dt=1)

    def results():
        means = (
            mx.simulate(scenario, paths=1).state_mean[-1].item(),
            mx.solve(scenario).state[-1].item(),
        )
        return [
            *np.log(means) + 1,
            mx.r0(scenario),
            mx.sweep("r0", scenario, grid={"I": [1]}).value.item(),
        ]

    mx.simulate(scenario, paths=1, checkpoint=tmp_path)
    np.testing.assert_allclose(results(), 1, rtol=1e-6)
    monkeypatch.setitem(NOTEBOOK, name, value)
    np.testing.assert_allclose(results(), 2, rtol=1e-6)
    with pytest.raises(mx.MpoxjaxError, match="code has changed"):
        mx.simulate(scenario, paths=1, checkpoint=tmp_path)


def test_the_numbers_in_a_user_s_own_module_belong_to_a_checkpoint(tmp_path):
    class Festival(eqx.Module):
        extra: float

        def __call__(self, t):
            return jnp.where((t >= 30) & (t < 33), self.extra, 0.0)

    def run(extra):
        mx.simulate(
            mx.Scenario(Geometric(Festival(extra), 0.0), {"X": 1}, 3650, dt=1),
            paths=1,
            checkpoint=tmp_path,
        )

    run(0.0)
    with pytest.raises(mx.MpoxjaxError, match=r"its r\.extra is 0\.0, not 0\.01"):
        run(0.01)


def test_a_quantity_follows_the_globals_that_it_reads(monkeypatch):
    def scaled(model):
        return NOTEBOOK["factor"] * model.r

    def value():
        return mx.sweep(scaled, Geometric(0.1, 0.0), grid={"r": [3]}).value.item()

    assert value() == 3
    monkeypatch.setitem(NOTEBOOK, "factor", 2.0)
    assert value() == 6


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: partial(jax.lax.cond, True, f, f)])
def test_a_trace_that_jax_has_kept_follows_its_globals(wrap, monkeypatch):
    births = wrap(lambda count: NOTEBOOK["factor"] * count)

    class Helped(mx.Model):
        compartments = infected = ("I",)

        def flows(self, t, y):
            return [mx.Flow(None, "I", births(y.I), True), mx.Flow("I", None, y.I)]

    assert mx.r0(Helped()) == pytest.approx(1)
    monkeypatch.setitem(NOTEBOOK, "factor", 2.0)
    assert mx.r0(Helped()) == pytest.approx(2)


def test_a_solver_of_the_user_s_own_is_never_reused(monkeypatch):
    class Scaled(diffrax.Euler):
        def step(self, *arguments, **keywords):
            y, *rest = super().step(*arguments, **keywords)
            return jax.tree.map(lambda count: NOTEBOOK["factor"] * count, y), *rest

    def final():
        scenario = mx.Scenario(Geometric(0.0, 0.0), {"X": 1}, 1, dt=1)
        with warnings.catch_warnings(action="ignore"):  # of its step
            result = mx.simulate(scenario, method=Scaled(), paths=1, times=[1])
        return result.state_mean.item()

    assert final() == 1
    monkeypatch.setitem(NOTEBOOK, "factor", 2.0)
    assert final() == 2


def test_a_model_that_calls_python_is_never_reused(monkeypatch, tmp_path):
    class Calling(mx.Model):
        compartments = infected = ("I",)

        def flows(self, t, y):
            factor = NOTEBOOK["factor"]
            single = jax.ShapeDtypeStruct((), np.float32)
            rate = jax.pure_callback(lambda: np.float32(factor), single)
            return [mx.Flow(None, "I", rate)]

    scenario = mx.Scenario(Calling(), {"I": 0}, 1)

    def arrivals(**options):
        result = mx.simulate(scenario, method="ssa", paths=400, times=[1], **options)
        return result.state_mean.item()

    assert arrivals(checkpoint=tmp_path) == pytest.approx(1, abs=0.2)
    with pytest.warns(mx.MpoxjaxWarning, match="cannot tell every edit"):
        arrivals(checkpoint=tmp_path)
    monkeypatch.setitem(NOTEBOOK, "factor", 0.0)
    assert arrivals() == 0
    with pytest.raises(mx.MpoxjaxError, match="code has changed"):
        arrivals(checkpoint=tmp_path)


@pytest.mark.parametrize("versions", [None, {"jax": "later"}], ids=["same", "later"])
def test_a_checkpoint_tells_until_from_lasting(versions, tmp_path, monkeypatch):
    def run(**ending):
        class Dosed(Geometric):
            def events(self):
                return [mx.Transfer("X", None, 0.5, mx.When("X", 20, **ending))]

        scenario = mx.Scenario(Dosed(0.1, 0.0), {"X": 10}, 1)
        mx.simulate(scenario, method="ssa", paths=1, checkpoint=tmp_path)

    run(until=5)
    if versions:
        monkeypatch.setattr("mpoxjax.study.fingerprint.versions", lambda: versions)
    run(until=5)
    with pytest.raises(mx.MpoxjaxError, match="code has changed"):
        run(lasting=5)


@pytest.mark.parametrize("edited", ["minimize", "cost"])
def test_a_checkpoint_knows_the_objective_everywhere(edited, tmp_path, monkeypatch):
    def dip(r):  # which is far too narrow for any point of the design to see
        return jnp.where(abs(r - 0.123456) < 1e-9, NOTEBOOK["factor"], 0)

    def run():
        functions = {
            "minimize": lambda scenario: (scenario.model.r - 0.5) ** 2,
            "cost": lambda values: 0 * values["r"],
        }
        functions[edited] = {
            "minimize": lambda s: (s.model.r - 0.5) ** 2 + dip(s.model.r),
            "cost": lambda values: dip(values["r"]),
        }[edited]
        scenario = mx.Scenario(Geometric(0.1, 0.0), {"X": 1}, 1)
        mx.optimize(scenario, {"r": (0, 1)}, starts=1, checkpoint=tmp_path, **functions)

    run()
    run()
    monkeypatch.setitem(NOTEBOOK, "factor", -1.0)
    with pytest.raises(mx.MpoxjaxError, match="objective or the cost has changed"):
        run()


def test_a_fit_s_checkpoint_knows_observe_in_any_version(monkeypatch):
    class Seen(Geometric):
        def observe(self, t, y, incidence):
            return {"seen": mx.Poisson(NOTEBOOK["factor"] * y.X)}

    def description():
        scenario = mx.Scenario(Seen(0.1, 0.0), {"X": 10}, 2)
        with jax.enable_x64(True):
            problem = make_problem(
                scenario, pd.DataFrame({"seen": [9, 12]}, [1, 2]), None
            )
            return describing("fit", problem, {})().description

    stored = description()
    monkeypatch.setattr("mpoxjax.study.fingerprint.versions", lambda: {"jax": "later"})
    assert first_difference(stored, description()) is None
    monkeypatch.setitem(NOTEBOOK, "factor", 2.0)
    assert first_difference(stored, description()) == "the code of observe has changed"


LAYERS = [
    "cli",
    "papers",
    "plot",
    "files",
    "models",
    "verbs",
    "inference",
    "study",
    "compat",
    "deterministic",
    "ensemble",
    "kernels",
    "system",
    "core",
]


def test_a_trace_is_lowered_once_and_never_taken_for_another(monkeypatch):
    table = np.ones(2, np.float32)
    functions = [
        lambda x, y: x - y,
        lambda x, y: y - x,
        lambda x, y: x + y,
        lambda x, y: (x + y, x)[1],
        lambda x, y: 0.25,
        lambda x, y: 0.5,
        lambda x, y: x * 0.0,
        lambda x, y: x * -0.0,
        lambda x, y: x**2,
        lambda x, y: x**3,
        lambda x, y: jax.lax.stop_gradient(x) ** 3,
        lambda x, y: x * table,
        lambda x, y: x * (2 * table),
        lambda x, y: jnp.where(x > y, x, y),
        lambda x, y: jnp.where(x > y, y, x),
    ]

    def digests():
        traces = [
            jax.make_jaxpr(partial(function))(table, table) for function in functions
        ]
        return [identity.identify(trace, {}, ()).digest for trace in traces]

    with monkeypatch.context() as forgetful:
        forgetful.setattr(identity, "_contents", lambda traced: None)
        expected = digests()
    assert len(set(expected)) == len(functions)
    assert digests() == expected
    monkeypatch.setattr(identity, "_with_derivatives", None)
    assert digests() == expected


def test_imports_point_down_and_make_no_circle():
    root, imports = Path(mx.__file__).parent, {}
    modules = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): path
        for path in root.glob("*/**/*.py")
    }
    for module, path in modules.items():
        nodes = [
            node
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
        ]
        names = {
            name
            for node in nodes
            for name in (node.module, *(f"{node.module}.{a.name}" for a in node.names))
        }
        imports[module] = names & modules.keys()
        for other in imports[module]:
            assert LAYERS.index(other.split(".")[1]) >= LAYERS.index(
                module.split(".")[1]
            ), f"{module} imports {other}"
    list(graphlib.TopologicalSorter(imports).static_order())
