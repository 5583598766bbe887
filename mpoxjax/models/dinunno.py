"""Di Nunno, Giordano, Martinucci and Tymoshenko, "Stochastic dynamics with self-exciting factor for Monkeypox
transmission"."""

from typing import Any

from mpoxjax.core.hawkes import Hawkes
from mpoxjax.core.parameters import parameter
from mpoxjax.core.scenario import Scenario
from mpoxjax.models.published import RATE, Preset
from mpoxjax.models.rahman import START, AbstractHumansAndRodents


class DiNunno(AbstractHumansAndRodents):
    """Rahman's system with a Hawkes process on each human compartment.

    This is system (1). System (13) is the same process with the compensator added and taken away.
    """

    lambda_1: Any = parameter("baseline intensity of jumps in S_h", RATE)
    lambda_2: Any = parameter("baseline intensity of jumps in I_h", RATE)
    lambda_3: Any = parameter("baseline intensity of jumps in Q_h", RATE)
    lambda_4: Any = parameter("baseline intensity of jumps in R_h", RATE)
    alpha_1: Any = parameter("excitation by a jump in S_h", RATE)
    alpha_2: Any = parameter("excitation by a jump in I_h", RATE)
    alpha_3: Any = parameter("excitation by a jump in Q_h", RATE)
    alpha_4: Any = parameter("excitation by a jump in R_h", RATE)
    beta_1: Any = parameter("decay of the excitation in S_h", RATE, above=True)
    beta_2: Any = parameter("decay of the excitation in I_h", RATE, above=True)
    beta_3: Any = parameter("decay of the excitation in Q_h", RATE, above=True)
    beta_4: Any = parameter("decay of the excitation in R_h", RATE, above=True)
    G_1: Any = parameter("mean relative jump in S_h, before the cap")
    G_2: Any = parameter("mean relative jump in I_h, before the cap")
    G_3: Any = parameter("mean relative jump in Q_h, before the cap")
    G_4: Any = parameter("mean relative jump in R_h, before the cap")
    epsilon_max: Any = parameter("cap on a relative jump", default=3.0)

    def jumps(self) -> dict[str, Hawkes]:
        return {
            "S_h": Hawkes(self.lambda_1, self.alpha_1, self.beta_1, self.G_1, self.epsilon_max),
            "I_h": Hawkes(self.lambda_2, self.alpha_2, self.beta_2, self.G_2, self.epsilon_max),
            "Q_h": Hawkes(self.lambda_3, self.alpha_3, self.beta_3, self.G_3, self.epsilon_max),
            "R_h": Hawkes(self.lambda_4, self.alpha_4, self.beta_4, self.G_4, self.epsilon_max),
        }


def _baseline() -> Scenario:
    # fmt: off
    model = DiNunno(
        theta_h=7.95e-5, p=0.3, eta_1=6.85e-7, eta_2=1.64e-7, eta_3=7.4e-5, mu_h=4.11e-3, delta_h=5.48e-4,
        zeta=5.48e-3, gamma_h=2.27e-3, theta=0.8, theta_r=5.48e-4, mu_r=5.48e-6, delta_r=1.37e-3,
        sigma_1=0.3, sigma_2=0.3, sigma_3=0.3, sigma_4=0.3, sigma_5=0.3, sigma_6=0.3, sigma_7=0.05, sigma_8=0.05,
        lambda_1=2e-4, lambda_2=2e-4, lambda_3=2e-4, lambda_4=2e-4,
        alpha_1=0.2, alpha_2=0.2, alpha_3=0.15, alpha_4=0.15,
        beta_1=1, beta_2=1, beta_3=1, beta_4=1, G_1=1, G_2=1, G_3=1, G_4=1,
    )
    # fmt: on
    return Scenario(model, START, horizon=1500)


PRESETS = {"dinunno-baseline": Preset("Tables 2 to 4, with clustered jumps", _baseline, assumed=("horizon", *START))}
