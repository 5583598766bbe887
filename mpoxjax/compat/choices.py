"""What an earlier release chose for a study: its scheme, its step and its estimators.

The study keeps those, so that it resumes and runs again to the same numbers.
"""

import json
from collections.abc import Mapping
from typing import NamedTuple, cast

import equinox as eqx

from mpoxjax.core.scenario import Scenario
from mpoxjax.core.serialization import describe, to_plain
from mpoxjax.ensemble.storage.checkpoint import Folder, stored_study
from mpoxjax.kernels.schemes.base import Scheme
from mpoxjax.kernels.schemes.positive import Positive


class StoredChoices(NamedTuple):
    step: float | None = None
    auto_was_positive: bool = False  # method="auto" now picks among more schemes
    # Before 0.3.0 slices did not merge in blocks, and derivatives had no controls.
    inherits_estimators: bool = False


class StoredScenario(Scenario):
    """The scenario of a stored result, with what was chosen for it then."""

    choices: StoredChoices = eqx.field(static=True)


def inherited_step(description: Mapping[str, object]) -> float | None:
    """Return the step of a stored study, if it goes back to format 1."""
    if description["format_version"] == 1 or description.get("inherited_step"):
        return cast(float | None, description.get("dt"))
    return None


def release_of(description: Mapping[str, object]) -> str:
    """Return the version of mpoxjax that stored a result or a checkpoint."""
    # A checkpoint has the versions with its code, and a result as JSON.
    record = cast(Mapping[str, object], description.get("code", description))
    versions = record["versions"]
    if isinstance(versions, str):
        versions = json.loads(versions)
    return cast(Mapping[str, str], versions)["mpoxjax"]


def inherits_estimators(description: Mapping[str, object]) -> bool:
    """Whether a stored result or checkpoint goes back to a release before 0.3.0."""
    is_earlier = release_of(description).startswith(("0.1.", "0.2."))
    return is_earlier or bool(description.get("inherited_estimators"))


def stored_choices(
    verb: str, scenario: Scenario, checkpoint: Folder | None
) -> StoredChoices:
    """Return what was chosen for this study, in its checkpoint or its result."""
    stored = None if checkpoint is None else stored_study(checkpoint)
    if stored:
        wanted = to_plain({"verb": verb, **describe(scenario)})
        if all(stored.get(key) == value for key, value in wanted.items()):
            step = inherited_step(stored)
            was_positive = step is not None and stored["method"] == Positive.name
            return StoredChoices(step, was_positive, inherits_estimators(stored))
    if isinstance(scenario, StoredScenario):
        return scenario.choices
    return StoredChoices()


def stored_without_times(checkpoint: Folder | None) -> bool:
    """Whether a checkpoint has derivatives, but none in what moves an event's time."""
    stored = None if checkpoint is None else stored_study(checkpoint)
    return bool(stored and stored.get("gradient") and "estimators" not in stored)


def stored_scheme(scheme: Scheme) -> Scheme:
    """Return the scheme as it was in format 1, which rescaled no closed population."""
    if isinstance(scheme, Positive):
        return Positive()
    return scheme
