"""The papers' own expressions, against values computed apart from the package."""

import jax
import numpy as np
import pytest

import mpoxjax as mx

VALUES = [
    ("rahman-4.2", "published_r0", {}, 0.5760434783),
    ("rahman-4.3", "published_r0", {}, 1.6325652174),
    ("rahman-4.3", "averaged_r0", {}, 1.6325652174),
    ("rahman-4.2", "decay_bound", {}, 0.023 * (0.5760434783 - 1)),
    (
        "rahman-4.3",
        "growth_bound",
        {"a": 1, "C_1": 2, "C_2": 3},
        1 + 6 * 0.109871 + 3 * 0.959**2 * 0.0057,
    ),
    ("dinunno-baseline", "published_r0", {}, 1.0115784087),
    ("dinunno-baseline", "published_r0", {"capped": True}, 0.9679248505),
    ("dinunno-baseline", "published_r0", {"jumps": False}, 0.1347732529),
    ("dinunno-baseline", "rodent_growth", {}, -0.00255148),
    ("dinunno-baseline", "rodent_persistence", {"N_r_floor": 74}, -2551.48),
    (
        "dinunno-baseline",
        "epsilon_h",
        {"M": 2, "K_star": 10},
        7.95e-5 / 2 / (4.11e-3 + 0.7 * 7.014e-6),
    ),
    ("leandry-baseline", "R_H", {}, 1.35464728e-7),
    ("leandry-baseline", "R_R", {}, 0.29860571),
    ("leandry-baseline", "R_v", {}, 0.29860571),
    (
        "leandry-baseline",
        "published_r0",
        {"N_H": 1},
        0.2 * 6.3e-5 / 1.7 / 2.53 * 1.16e6,
    ),
    (
        "leandry-baseline",
        "published_r0",
        {"N_H": 1, "corrected": True},
        0.2 * 6.3e-5 / 1.7 / 2.53 * 1.16e6 / 1.5,
    ),
    ("hussain-baseline", "R_0", {}, 1.8163381576),
    ("hussain-baseline", "R_s", {}, 1.8157397136),
    ("hussain-baseline", "decay_bound", {}, 0.3342 * 0.8157397136),
    ("liu-fig2", "R_0", {}, 0.5453306067),
    ("liu-fig2", "nu", {}, -0.0216916667),
    ("liu-fig2", "R_0_s", {}, 0.0147425514),
    ("liu-fig3", "nu", {}, -0.0072166667),
    ("liu-fig3", "R_0_s", {}, 0.0032486462),
    ("liu-fig4", "nu", {}, 0.5742083333),
    ("liu-fig4", "R_0_s", {}, 1.3909638865),
]


@pytest.mark.parametrize(("name", "formula", "arguments", "value"), VALUES)
def test_values(float64, name, formula, arguments, value):
    assert getattr(mx.preset(name).model, formula)(**arguments) == pytest.approx(
        value, rel=1e-8, abs=5e-11 * (abs(value) > 1e-3)
    )


def test_human_persistence_of_dinunno(float64):
    model = mx.preset("dinunno-baseline").replace(eta_2=0.01, lambda_2=0.2).model
    epsilon, rates = (
        7.95e-5 / (4.11e-3 + 0.7 * (0.01 + 6.85e-7)),
        0.25 + 2 * 2e-4 / 0.85,
    )
    share = (epsilon**2 * 4.11e-3 + (epsilon**3 - 1) * 0.09 - rates) / 4.11e-3
    gompertz = 0.5963473623231941  # E ln(1 + mark) for an uncapped mark of mean 1
    growth = (
        0.007 * share - (4.11e-3 + 5.48e-4 + 5.48e-3 + 0.045 * 1.49) + 0.25 * gompertz
    )
    assert model.human_growth(M=1, K_star=1) == pytest.approx(growth, rel=1e-8)
    assert model.human_persistence(1, 1, 5) == pytest.approx(
        growth * 4.11e-3 * 5 / (0.007 * (0.01 + 6.85e-7)), rel=1e-8
    )


@pytest.mark.long
def test_leandry_s_printed_states_do_not_solve_the_system(float64):
    model = mx.preset("leandry-baseline").model
    assert model.R_R(N_R=1e5) == pytest.approx(5.374903, abs=5e-7)
    assert np.abs(model.drift(0, model.disease_free())).max() < 1e-8
    assert np.abs(model.drift(0, model.published_disease_free())).max() > 1000
    scenario = mx.preset("leandry-baseline").replace(xi_3=1.0)
    state = mx.equilibria(scenario).iloc[-1][list(model.compartments)].to_numpy(float)
    solved = np.isclose(scenario.model.published_endemic(state), state, rtol=1e-8)
    assert [name for name, right in zip(model.compartments, solved) if right] == [
        "I_H",
        "Q_H",
        "R_H",
    ]


# By the printed formula with N fixed, and by the host's next-generation number.
TABLE_3 = {
    "H": {
        "pi_H": (1, 0),
        "xi_2": (1, 1),
        "sigma_1": (0.945945946, 0.393928961),
        "sigma_2": (-0.540540541, 0.011476445),
        "lambda_": (-0.328063241, -0.328063241),
        "mu_H": (-1.935550153, -1.132247631),
        "delta_H": (-0.079051383, -0.105213326),
        "vartheta_1": (-0.062616939, -0.062383032),
        "omega": (-0.000123689, 0.000125314),
        "psi": (0, -0.261619424),
        "zeta": (0, 0.483995935),
        "p": (-0.000399361, -0.000399361),
    },
    "R": {
        "pi_R": (1, 0),
        "xi_3": (1, 1),
        "sigma_3": (0.000666223, 0.000666223),
        "mu_R": (-1.004650286, -0.004650286),
        "delta_R": (-0.996015936, -0.996015936),
    },
}


@pytest.mark.parametrize("host", TABLE_3)
@pytest.mark.long
def test_leandry_s_table_3(host):
    model = mx.preset("leandry-baseline").model
    tables = (
        mx.sensitivity(f"R_{host}", model),
        mx.sensitivity(lambda m: mx.r0(m, host=f"I_{host}"), model),
    )
    got = np.transpose([table.loc[list(TABLE_3[host]), "index"] for table in tables])
    np.testing.assert_allclose(got, list(TABLE_3[host].values()), atol=1e-9, rtol=0)


def test_a_constant_formula_is_refused_under_forcing_and_the_averaged_one_is_not(
    float64,
):
    model = (
        mx.preset("rahman-4.3")
        .replace(eta_3=mx.Piecewise(0.027, 0.0027, start=100))
        .model
    )
    with pytest.raises(mx.MpoxjaxError, match="constant parameters only, but eta_3"):
        model.published_r0()
    assert model.averaged_r0(200) == pytest.approx(
        (0.5760434783 + 1.6325652174) / 2, rel=1e-8
    )


def test_nu_and_its_gradient_are_finite_without_noise():
    model = jax.tree.map(
        float, mx.preset("liu-fig2").replace(sigma_2=0, sigma_3=0).model
    )
    assert np.isfinite(
        jax.tree.leaves(jax.value_and_grad(mx.models.Liu.nu)(model))
    ).all()
