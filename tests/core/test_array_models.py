"""A model with age groups, written with a contact matrix."""

import jax.numpy as jnp
import numpy as np
import pytest

import mpoxjax as mx

CONTACTS = np.array([[0.3, 0.1], [0.05, 0.2]])


class Ages(mx.Model):
    contacts: np.ndarray
    gamma: float = 0.1

    compartments = ("S0", "S1", "I0", "I1")
    infected = ("I0", "I1")

    def flows(self, t, y):
        susceptible, infected = jnp.array(y).reshape(2, 2)
        new = susceptible * (self.contacts @ (infected / (susceptible + infected)))
        infections = [
            mx.Flow(f"S{k}", f"I{k}", new[k], infection=True) for k in range(2)
        ]
        return infections + [
            mx.Flow(f"I{k}", f"S{k}", self.gamma * infected[k]) for k in range(2)
        ]


SCENARIO = mx.Scenario(Ages(CONTACTS), {"S0": 990, "S1": 4000, "I0": 10}, 100)


def test_r0_is_the_radius_of_the_contact_matrix(float64):
    assert mx.r0(SCENARIO) == pytest.approx(np.linalg.eigvals(CONTACTS).max() / 0.1)


@pytest.mark.long
def test_the_ensemble_follows_the_solution():
    solution = mx.solve(SCENARIO).state
    assert (
        np.abs(mx.simulate(SCENARIO, paths=2).state_mean - solution)
        < 0.005 * solution.max("time")
    ).all()
