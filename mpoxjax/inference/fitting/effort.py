"""How many particles a stochastic fit's filters need.

A fit runs thousands of filters, and averages over their noise. So each needs only the
particles that keep that noise moderate, which is often far fewer than it may take.
"""

import numpy as np

from mpoxjax.inference.likelihoods.filtering import Filtering, Purpose

# Importance sampling loses little to this much variance in a log-likelihood, and the
# intervals keep their coverage.
_TOLERATED_VARIANCE = 0.2
_FEWEST_PARTICLES = 128
_TRIAL_DIVISOR = 16  # of the particles, for a filter that is only a trial
_TRIALS = 32  # filters, whose variance is then known to a quarter


def trial(filtering: Filtering) -> Filtering:
    """Return a small filter, for a rough look at a point."""
    most = filtering.filter.particles
    few = max(most // _TRIAL_DIVISOR, _FEWEST_PARTICLES)
    return filtering.with_particles(min(few, most))


def particles_needed(filtering: Filtering, purpose: Purpose, values: np.ndarray) -> int:
    """Return the particles that are enough at these values, up to the filter's own."""
    small = trial(filtering)
    runs = small.run(purpose, [values] * _TRIALS)
    logs = np.array([run.terms.sum() for run in runs])
    most = filtering.filter.particles
    if not np.isfinite(logs).all():
        return most

    # The variance goes as 1 / particles. Each size is compiled anew, so the sizes
    # differ by factors of 2, and the trial's own is among them.
    share = max(logs.var(ddof=1) / _TOLERATED_VARIANCE, 1 / most)
    needed = int(small.filter.particles * 2 ** np.ceil(np.log2(share)))
    return min(max(needed, _FEWEST_PARTICLES), most)
