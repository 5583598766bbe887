"""Models with groups, against their scalar spelling and against published values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grouped_models import ACTIVITY, CONTACTS, GROUPED, SPELT, ZOONOSIS, Mpox
from toy_models import SIS, assert_within

import mpoxjax as mx


def entries(twin):
    """(..., compartment, activity) as the scalar spelling orders it."""
    return twin.values.reshape(*twin.shape[:-2], -1)


@pytest.mark.slow
def test_the_solution(float64):
    grouped, canonical_name = mx.solve(GROUPED), mx.solve(SPELT)
    assert grouped.state_by_group.dims == ("time", "compartment", "activity")
    np.testing.assert_allclose(
        entries(grouped.state_by_group), canonical_name.state, rtol=1e-8, atol=1e-9
    )
    np.testing.assert_allclose(grouped.state, grouped.state_by_group.sum("activity"))
    np.testing.assert_allclose(
        mx.solution(GROUPED), grouped.state, rtol=1e-8, atol=1e-9
    )
    np.testing.assert_allclose(
        mx.solution(GROUPED, by_group=True),
        grouped.state_by_group,
        rtol=1e-8,
        atol=1e-9,
    )
    state = np.arange(1.0, 9)
    np.testing.assert_allclose(
        GROUPED.model.drift(0, state), SPELT.model.drift(0, state)
    )
    np.testing.assert_allclose(
        GROUPED.model.diffusion(0, state), SPELT.model.diffusion(0, state)
    )


@pytest.mark.parametrize(
    "verb", [mx.r0, mx.peak, mx.final_size, mx.endemic], ids=lambda f: f.__name__
)
@pytest.mark.long
def test_pure_functions(float64, verb):
    assert verb(GROUPED) == pytest.approx(float(verb(SPELT)), rel=1e-7)


@pytest.mark.parametrize(
    ("method", "rtol"),
    [
        ("euler", 1e-10),
        ("milstein", 1e-10),
        ("diffrax.Heun", 1e-10),
        ("ssa", 0),
        ("positive", 0.01),
        ("conservative", 0.05),
    ],
)
@pytest.mark.filterwarnings("ignore:This model's noise does not commute")
@pytest.mark.long
def test_every_method_follows_the_scalar_spelling_path_by_path(method, rtol):
    pair = (
        s.without_noise() if method == "ssa" else s.replace(dt=0.25)
        for s in (GROUPED, SPELT)
    )
    grouped, canonical_name = (
        mx.simulate(s, method=method, paths=20, keep=20, times=[60]) for s in pair
    )
    np.testing.assert_allclose(
        entries(grouped.trajectories_by_group), canonical_name.trajectories, rtol=rtol
    )
    totals = grouped.trajectories_by_group.sum("activity")
    np.testing.assert_allclose(grouped.state_std, totals.std("path", ddof=1))
    np.testing.assert_allclose(
        grouped.state_quantiles, totals.quantile(grouped["quantile"], "path")
    )


@pytest.mark.long
def test_extinction_its_derivative_and_the_exponent():
    grouped, canonical_name = (
        mx.extinction(s.replace(beta=0.02), paths=2000, gradient="beta")
        for s in (GROUPED, SPELT)
    )
    assert 0.1 < canonical_name.probability < 0.9
    assert_within(
        grouped.probability,
        canonical_name.probability,
        canonical_name.standard_error / 4,
        at_most=0.004,
    )
    assert_within(
        grouped.derivative,
        canonical_name.derivative,
        canonical_name.derivative_error,
        at_most=4,
    )
    grouped, canonical_name = (
        mx.lyapunov(s, paths=16, duration=400) for s in (GROUPED, SPELT)
    )
    assert_within(
        grouped.exponent,
        canonical_name.exponent,
        np.hypot(grouped.standard_error, canonical_name.standard_error),
        at_most=0.002,
    )


@pytest.mark.long
def test_the_other_verbs(tmp_path):
    grouped, canonical_name = (
        mx.outcomes(s, paths=200, burn_in=10) for s in (GROUPED, SPELT)
    )
    names = ["peak", "infections"]
    np.testing.assert_allclose(
        grouped.outcome_mean.sel(outcome=[*names, "average_I[high]"]),
        canonical_name.outcome_mean.sel(outcome=[*names, "average_I1"]),
        rtol=0.02,
    )
    np.testing.assert_allclose(grouped.final_histogram_by_group.sum("bin"), 1)
    assert mx.check_step(GROUPED, of="simulate", paths=10).change_by_group.dims == (
        "compartment",
        "activity",
    )
    assert mx.branching(GROUPED) == pytest.approx(
        float(mx.branching(SPELT, at={"S0": 750, "S1": 250})), rel=1e-4
    )
    np.testing.assert_allclose(
        mx.next_generation(GROUPED).K, mx.next_generation(SPELT).K
    )
    steady = mx.equilibria(GROUPED).iloc[0]
    assert [
        steady["S"] + steady["R"],
        steady["S[low]"] / steady["S[high]"],
    ] == pytest.approx([1000, 3])
    mx.simulate(GROUPED, paths=4096, times=[60], checkpoint=tmp_path)
    options = {"paths": 5000, "times": [60]}
    xr.testing.assert_identical(
        mx.simulate(GROUPED, checkpoint=tmp_path, **options),
        mx.simulate(GROUPED, **options),
    )
    assert mx.trajectory(GROUPED, jax.random.key(0), by_group=True).shape == (101, 4, 2)


def test_the_finalsize_package_s_example(float64):
    class Polymod(mx.Model):
        contacts: jax.Array

        groups = (mx.Groups("age", ("0-19", "20-39", "40+")),)
        compartments = ("S", "I", "R")
        infected = ("I",)

        def flows(self, t, y):
            force = 1.5 * 0.2 * jnp.array([1, 0.5, 0.5]) * (self.contacts @ y.I)
            return [
                mx.Flow("S", "I", force * y.S, infection=True),
                mx.Flow("I", "R", 0.2 * y.I),
            ]

    contacts = [
        [4.514574680, 1.600070635, 0.896576991],
        [1.600070635, 2.489595394, 1.346050691],
        [0.896576991, 1.346050691, 1.464762932],
    ]
    people = np.array([14_799_290, 16_526_302, 28_961_159])
    scenario = mx.Scenario(
        Polymod(1e-8 * np.array(contacts)), {"S": people - 1, "I": [1, 1, 1]}, 3000
    )
    assert mx.r0(scenario) == pytest.approx(1.171758, abs=1e-6)
    attack = mx.solve(scenario).state_by_group.sel(compartment="R")[-1] / people
    np.testing.assert_allclose(attack, [0.32850, 0.10532, 0.06995], atol=1e-5)


@pytest.mark.long
def test_entries_are_set_swept_and_ranked(float64):
    def exact(contacts):
        return max(
            np.linalg.eigvals(
                0.8 * np.array([[750.0], [250]]) * contacts / [[750, 250]]
            )
        )

    changed = CONTACTS * [[1, 2], [1, 1]]
    assert mx.r0(GROUPED.replace(**{"contacts[low,high]": 0.6})) == pytest.approx(
        exact(changed)
    )
    swept = mx.sweep("r0", GROUPED, grid={"contacts[0,1]": [0.3, 0.6]})
    np.testing.assert_allclose(swept.value, [exact(CONTACTS), exact(changed)])
    slope = (exact(CONTACTS + np.array([[0, 1e-6], [0, 0]])) - exact(CONTACTS)) / 1e-6
    assert mx.sensitivity("r0", GROUPED).derivative["contacts[0,1]"] == pytest.approx(
        slope, rel=1e-5
    )
    assert mx.r0(
        GROUPED.replace(
            beta=0.02,
            **{
                "contacts[1,1]": mx.critical(
                    GROUPED.replace(beta=0.02), "contacts[1,1]"
                ).value.item()
            },
        )
    ) == pytest.approx(1)

    grid, options = (
        {"contacts[0,1]": [0.6], "I[high]": [9]},
        {"paths": 10, "times": [60], "gradient": "contacts[1,0]"},
    )
    alone = GROUPED.replace(contacts=changed, I={"high": 9}, dt=1)
    cell, single = (
        mx.simulate(GROUPED.replace(dt=1), grid=grid, **options),
        mx.simulate(alone, **options),
    )
    for name in ("state_mean_by_group", "derivative_by_group"):
        np.testing.assert_allclose(cell[name][0, 0], single[name], rtol=1e-9)
    assert (single.derivative.sel(compartment="R") > 0).all()
    np.testing.assert_allclose(
        mx.solve(GROUPED.replace(dt=1), grid=grid).state[0, 0],
        mx.solve(alone).state,
        rtol=1e-8,
        atol=1e-9,
    )


def test_labelled_tables_are_put_in_order():
    table = pd.DataFrame(CONTACTS, ["low", "high"], ["low", "high"]).iloc[::-1]
    scenario = GROUPED.replace(contacts=table, S=pd.Series({"high": 1, "low": 2}))
    np.testing.assert_array_equal(scenario.model.contacts, CONTACTS)
    np.testing.assert_array_equal(scenario.initial["S"], [2, 1])


@pytest.mark.parametrize("method", ["auto", "ssa"])
@pytest.mark.slow
def test_several_groups_and_hosts_without_any(method):
    solved, result = (
        mx.solve(ZOONOSIS, times=[30]),
        mx.simulate(ZOONOSIS, method=method, paths=400, keep=400, times=[30]),
    )
    humans = result.trajectories.sel(compartment=["S", "I", "V", "D"]).sum(
        "compartment"
    )
    np.testing.assert_allclose(humans, 7500, rtol=1e-12)
    assert result.trajectories_by_group.min() >= 0
    twin = solved.state_by_group[0]
    assert twin.dims == ("compartment", "age", "place")
    assert twin.sel(compartment="X").isnull().all()
    assert (twin.sel(compartment="S").values > 0).tolist() == [
        [False] * 3,
        [False, False, True],
    ]
    assert twin.sel(compartment="V", place="a").sum() == pytest.approx(
        solved.state.sel(compartment="V").item()
    )
    np.testing.assert_allclose(
        result.state_mean.sel(compartment="V"),
        solved.state.sel(compartment="V"),
        rtol=0.01,
    )


@pytest.mark.long
def test_a_reservoir_is_not_counted_among_the_cases():
    scenario = ZOONOSIS.replace(spill=0, W=1e6)
    assert mx.peak(scenario) == pytest.approx(10)
    with pytest.warns(mx.MpoxjaxWarning, match="follows the ODE"):
        extinct = mx.extinction(scenario, paths=1, times=[22.5, 23.5])[
            "cumulative"
        ]  # X falls to 1 at 10 ln 10
    assert extinct.values.tolist() == [0, 1]


@pytest.mark.long
def test_many_groups_use_the_library_and_more_normals_than_the_counter_holds(float64):
    class Patches(mx.Model):
        contacts: jax.Array
        groups: tuple = eqx.field(static=True)

        compartments = infected = ("I",)

        def flows(self, t, y):
            return [
                mx.Flow(None, "I", self.contacts @ y.I, infection=True),
                mx.Flow("I", None, y.I),
            ]

        def noise(self, t, y):
            return [mx.Independent({"I": 0.1 * y.I})]

    contacts = np.random.default_rng(0).random((600, 600)) / 300
    scenario = mx.Scenario(
        Patches(contacts, (mx.Groups("patch", range(600)),)),
        {"I": np.ones(600)},
        0.01,
        dt=0.01,
    )
    assert mx.r0(scenario) == pytest.approx(np.abs(np.linalg.eigvals(contacts)).max())
    final = mx.simulate(
        scenario, paths=2000, keep=2000, times=[0.01]
    ).trajectories_by_group.values[:, 0, 0]
    assert np.abs(np.corrcoef(final.T) - np.eye(600)).max() < 6 / np.sqrt(2000)


def variant(**methods):
    return type(Mpox)("Variant", (Mpox,), methods)()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: GROUPED.replace(S=[1, 2, 3]),
            r"initial S has shape \(3,\).* activity \(2\)",
        ),
        (lambda: GROUPED.replace(S=100), r"initial S has shape \(\).* activity \(2\)"),
        (
            lambda: GROUPED.replace(**{"S[hihg]": 1}),
            "activity in S.hihg.* Did you mean 'high'",
        ),
        (
            lambda: GROUPED.replace(**{"contacts[0]": 1}),
            r"not one entry of contacts.* contacts\[0,0\]",
        ),
        (
            lambda: GROUPED.replace(contacts=np.ones((3, 3))),
            r"by activity \(2\), and its arrays are contacts \(3, 3\)",
        ),
        (lambda: mx.solve(GROUPED, grid={"S": [1]}), r"sweep an entry, as in S\[0\]"),
        (lambda: mx.solve(GROUPED, grid={"S[1]": [1], "S[high]": [2]}), "twice"),
        (lambda: mx.solve(GROUPED, grid={"S[low]": [-1]}), r"initial S\[low\] = -1"),
        (
            lambda: GROUPED.replace(
                model=variant(flows=lambda m, t, y: [mx.Flow("S", "E", jnp.ones(3))])
            ),
            r"must be by activity \(2\)",
        ),
        (
            lambda: GROUPED.replace(
                model=variant(
                    flows=lambda m, t, y: [mx.Flow("S", "S", y.S, between="activity")]
                )
            ),
            r"activity \(2\) by activity \(2\)",
        ),
        (
            lambda: GROUPED.replace(
                model=variant(
                    flows=lambda m, t, y: [mx.Flow("S", "S", 1.0, between="age")]
                )
            ),
            "'age'",
        ),
        (lambda: variant(groups=(ACTIVITY, ACTIVITY)), "'activity', which is taken"),
        (lambda: mx.Groups("age", ("a", "a")), "distinct labels"),
    ],
)
def test_a_wrong_shape_or_name_is_refused(make, message):
    with pytest.raises(mx.MpoxjaxError, match=message):
        make()


def test_models_written_before_groups_keep_working():
    class Older(SIS):
        groups: float = 3.0

        def individuals(self):
            return 1000

    assert mx.r0(mx.Scenario(Older(0.3, 0.2), {"S": 990, "I": 10}, 1)) == pytest.approx(
        1.5
    )
    source, target, rate, infection = mx.Flow("S", "I", 1.0)
    assert (source, target, rate, infection) == ("S", "I", 1.0, False)


def test_dozens_of_scalar_compartments_get_a_hint():
    class Many(mx.Model):
        compartments = tuple(f"X{i}" for i in range(40))

        def flows(self, t, y):
            return []

    with pytest.raises(mx.MpoxjaxWarning, match=r"40 separate compartments.*Groups"):
        mx.simulate(mx.Scenario(Many(), {}, 1))


@pytest.mark.long
def test_an_entry_is_the_same_however_it_is_spelt():
    scenario, options = (
        GROUPED.replace(contacts=np.array([[1, 1], [2, 4]]), dt=1),
        {"paths": 4, "times": [60]},
    )
    swept = mx.simulate(
        scenario, grid={"contacts[high,low]": [3]}, gradient="contacts[1,0]", **options
    )
    alone = mx.simulate(
        scenario.replace(**{"contacts[1,0]": 3}), gradient="contacts[high,0]", **options
    )
    np.testing.assert_allclose(swept["index"][0], alone["index"], rtol=1e-9)
    assert swept["contacts[high,low]"].item() == 3
