"""All that serves results and checkpoints of earlier releases.

Format 1 had another default scheme and step, and averaged its quantiles over slices of
paths. Early fits of format 2 had a quadratic sample. The rest of the package knows
none of this, and calls only the functions here.
"""

from mpoxjax.compat.checkpoints import Upgrade
from mpoxjax.compat.choices import stored_choices, stored_scheme, stored_without_times
from mpoxjax.compat.results import (
    rerun_options,
    rerun_scenario,
    warn_of_quadratic_sample,
)

__all__ = [
    "Upgrade",
    "rerun_options",
    "rerun_scenario",
    "stored_choices",
    "stored_scheme",
    "stored_without_times",
    "warn_of_quadratic_sample",
]
