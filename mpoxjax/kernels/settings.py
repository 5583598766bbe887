"""The run-time numbers that steer a kernel."""

import math
from typing import NamedTuple

from mpoxjax.core.support.arrays import Numbers


class Settings(NamedTuple):
    """Numbers that are passed to a kernel, so that changing one compiles nothing."""

    horizon: Numbers
    # 1 to take each step as two halves, on the same Brownian path.
    halved: Numbers = 0.0
    # A count outside these two limits has diverged.
    lowest: Numbers = -math.inf
    highest: Numbers = math.inf
    # A bound on how far the sum of the Hawkes baselines rises above its first value.
    baseline_rise: Numbers = 0.0
    # The length of time over which Gillespie's method bounds rates that vary.
    window: Numbers = math.inf
    # The number of candidate events at which Gillespie's method fails a path.
    max_events: Numbers = math.inf
    # The candidates after which that method returns, so that the host can compact the
    # lanes and answer an interrupt.
    rounds: Numbers = 128.0
    # The infection is extinct below `threshold`, and safe once it is `established`.
    threshold: Numbers = 1.0
    established: Numbers = math.inf
    # The time from which the compartments are integrated, for their time averages.
    burn_in: Numbers = 0.0
    # The time at which a forecast changes the parameters.
    change_time: Numbers = math.inf
    # The size of the drift in `tilt.py`. It is only ever differentiated in.
    tilt: Numbers = 0.0
