"""Checkpoints from before 0.4.0, when tau-leaping took other draws from the same law.

Old paths and new ones can be pooled, because each path and each filter has random
numbers of its own. But what trial runs chose may now come out otherwise, so that must
be kept as it was, or the work done again.
"""

from collections.abc import Iterable, Mapping

from mpoxjax.compat.choices import release_of
from mpoxjax.ensemble.storage.checkpoint import Folder, stored_study
from mpoxjax.ensemble.time_grid import StepSizes

_EARLIER_RELEASES = ("0.1.", "0.2.", "0.3.")


def has_earlier_leaps(description: Mapping[str, object]) -> bool:
    return description.get("method") == "leap" and _is_earlier(description)


def _is_earlier(description: Mapping[str, object]) -> bool:
    return release_of(description).startswith(_EARLIER_RELEASES)


def earlier_leap_steps(
    checkpoint: Folder | None, candidates: Iterable[StepSizes]
) -> StepSizes | None:
    """Return the steps of such a checkpoint.

    It records only the longest and the shortest. Where those differ, the steps are
    sought among the `candidates` that the check could have led to.
    """
    stored = None if checkpoint is None else stored_study(checkpoint)
    if not stored or not has_earlier_leaps(stored) or stored.get("dt") is None:
        return None
    if stored.get("shortest_dt") is None:
        return StepSizes.uniform(stored["dt"])
    for steps in candidates:
        if (steps.longest, steps.shortest) == (stored["dt"], stored["shortest_dt"]):
            return steps
    return None


def earlier_particles(checkpoint: Folder | None) -> int | None:
    """Return the number of particles in the filters of an earlier release's study."""
    stored = None if checkpoint is None else stored_study(checkpoint)
    if not stored or not _is_earlier(stored):
        return None
    return stored.get("particles")
