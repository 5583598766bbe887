"""Results of earlier releases, when they are used or run again."""

from collections.abc import Mapping

import xarray as xr

from mpoxjax._version import __version__
from mpoxjax.compat.choices import (
    StoredChoices,
    StoredScenario,
    inherited_step,
    inherits_estimators,
    release_of,
)
from mpoxjax.core.scenario import Scenario
from mpoxjax.core.support.errors import warn

THRESHOLD_PATHS_IN_FORMAT_1 = 1024
_NOT_PLAIN_PATHS = (
    "likelihood",
    "fit",
    "posterior",
    "forecast",
    "optimize",
    "sensitivity",
)


def rerun_options(
    attributes: Mapping[str, object], options: Mapping[str, object]
) -> dict[str, object]:
    """Return a result's options, with the defaults of the release that wrote it."""
    complete = dict(options)
    if attributes["format_version"] == 1 and attributes["verb"] == "thresholds":
        complete["paths"] = options.get("paths") or THRESHOLD_PATHS_IN_FORMAT_1
    return complete


def warn_of_other_draws(attributes: Mapping[str, object]) -> None:
    """Warn if another release made a result that need not come out the same.

    Only the plain paths of diffusions and of "ssa" are kept from release to release.
    """
    release = release_of(attributes)
    is_kept = attributes.get("method") != "leap" and "estimators" not in attributes
    if release != __version__ and (
        attributes["verb"] in _NOT_PLAIN_PATHS or not is_kept
    ):
        warn(
            f"This result was made by mpoxjax {release}. Version {__version__} may "
            "give other numbers, within their Monte Carlo error, or where it has "
            "corrected them. See the manual's page on upgrading."
        )


def rerun_scenario(attributes: Mapping[str, object], scenario: Scenario) -> Scenario:
    """Return the scenario, carrying what an earlier release chose for it."""
    choices = StoredChoices(
        step=inherited_step(attributes),
        inherits_estimators=inherits_estimators(attributes),
    )
    if choices == StoredChoices() or not isinstance(scenario, Scenario):
        return scenario
    carrying = object.__new__(StoredScenario)
    vars(carrying).update(vars(scenario), choices=choices)
    return carrying


def warn_of_quadratic_sample(draws: object) -> None:
    """Warn if the draws are a fit whose sample was not drawn from the likelihood."""
    if not isinstance(draws, xr.Dataset) or draws.attrs.get("verb") != "fit":
        return
    if "sample_effective_size" not in draws.attrs:
        warn(
            "This fit was stored by a release whose `sample` was a quadratic "
            "approximation, which can be far too narrow. Fit again, as with `mpoxjax "
            "run FILE --out NEW`, before you quote what follows from it."
        )
