"""All that serves results and checkpoints of earlier releases.

Format 1 had another default scheme and step, and averaged its quantiles over slices of
paths. Early fits of format 2 had a quadratic sample. Up to 0.3.0 a model's code had
another digest, and finite differences a fixed step. Up to 0.3.0 tau-leaping took other
draws.
"""

from mpoxjax.compat.checkpoints import Upgrade
from mpoxjax.compat.choices import stored_choices, stored_scheme, stored_without_times
from mpoxjax.compat.leaps import earlier_leap_steps, earlier_particles
from mpoxjax.compat.results import (
    rerun_options,
    rerun_scenario,
    warn_of_other_draws,
    warn_of_quadratic_sample,
)

__all__ = [
    "Upgrade",
    "earlier_leap_steps",
    "earlier_particles",
    "rerun_options",
    "rerun_scenario",
    "stored_choices",
    "stored_scheme",
    "stored_without_times",
    "warn_of_other_draws",
    "warn_of_quadratic_sample",
]
