"""Checkpoints of earlier releases, in today's terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jax.extend.core import ClosedJaxpr

from mpoxjax.compat.digest import digest_of, model_digest
from mpoxjax.compat.leaps import has_earlier_leaps
from mpoxjax.core.support.errors import CheckpointError, warn
from mpoxjax.ensemble.statistics.accumulator import Accumulator
from mpoxjax.ensemble.statistics.partials import SLICE, Partial
from mpoxjax.ensemble.storage.checkpoint import Migration
from mpoxjax.ensemble.storage.description import Description
from mpoxjax.ensemble.storage.work_files import Stored
from mpoxjax.system.system import System

# Parts of a study's description that were added later, and so cannot be compared.
_ADDED_LATER = ("numbers", "custom_laws")
# These follow from the stored study itself.
_INHERITED = ("inherited_step", "inherited_estimators")
# What format 1 kept in place of a quantile sketch.
_AVERAGED = (
    "sum/weight",
    "sum/quantile",
    "sum/log_quantile",
    "min/quantile",
    "max/quantile",
)


@dataclass(frozen=True)
class Upgrade(Migration):
    """Reads a checkpoint of any earlier release."""

    system: System
    # Why the stored step gave wrong numbers. Those can be read, but not added to.
    wrong_because: str = ""
    estimators: object = None  # of the study's derivatives, as they are chosen today
    # For a fit, the trace of `observe` and the laws that it gives.
    observe: tuple[ClosedJaxpr, Mapping[str, object]] | None = None
    # For a search, the objective at any points.
    objective: Callable[[np.ndarray], np.ndarray] | None = None

    def description(self, stored: Description, wanted: Description) -> Description:
        unrecorded = [key for key in _ADDED_LATER if stored.get(key) is None]
        filled = {key: wanted.get(key) for key in [*unrecorded, *_INHERITED]}
        if "traced" in stored["code"]:
            filled |= self._code_records(stored, wanted)
        if self._has_unchecked_derivatives(stored) or self._has_lost_steps(stored):
            filled["estimators"] = wanted.get("estimators")
        if self.objective and has_earlier_leaps(stored):  # only its points are kept
            filled |= {key: wanted.get(key) for key in ("dt", "shortest_dt")}
        return {**stored, **filled}

    def _code_records(self, stored: Description, wanted: Description) -> Description:
        """Return the records of a study's code, from a release up to 0.3.0."""
        code = stored["code"]
        records = {"code": _without_digest(code)}
        # Its digest is sharper than its probes, where it can be made again.
        versions = wanted["code"]["versions"] | {"mpoxjax": "0.3.0"}
        if code["versions"] == versions and code["traced"] != model_digest(self.system):
            records["code"] = {**records["code"], "layout": None}

        if other := stored.get("other_scenario"):
            records["other_scenario"] = other | {"code": _without_digest(other["code"])}
        if self.observe:
            traced, laws = self.observe
            kinds = {key: type(laws[key]).__name__ for key in sorted(laws)}
            if stored.get("observe") == digest_of(traced, kinds):
                records["observe"] = wanted["observe"]
        if objective := wanted.get("objective code"):
            # It kept the first of the probes, to eight digits.
            kept = np.array(stored.get("objective", [np.inf]), float)
            first = np.resize(objective["probes"], len(kept))
            if np.allclose(kept, first, rtol=1e-7, atol=0, equal_nan=True):
                records["objective code"] = objective
        return records

    def accumulator(
        self, stored: Stored | None, paths: int, folder: Path
    ) -> Accumulator | None:
        if self.wrong_because:
            self._refuse_to_extend(stored, paths, folder)
        if stored is None:
            return None
        old: Accumulator | None = stored.accumulator
        if stored.description["format_version"] == 1:
            old = _from_format_1(stored.accumulator, paths, folder)
        if old and self._has_unchecked_derivatives(stored.description):
            old = _with_unchecked_derivatives(old, paths, folder)
        elif self._has_lost_steps(stored.description):
            warn(
                f"The checkpoint {folder} holds finite differences from an earlier "
                "release, whose steps cannot be found again. Its paths are being run "
                "again."
            )
            return None
        if old and self.objective and has_earlier_leaps(stored.description):
            # A search compares its points on common random numbers.
            values = self.objective(old.complete["points"])
            old = Accumulator(old.paths, old.complete | {"values": values})
        return old

    def _has_lost_steps(self, stored: Description) -> bool:
        """Whether pilot runs with other draws chose the steps of its differences."""
        return has_earlier_leaps(stored) and self._takes_differences(stored)

    def _has_unchecked_derivatives(self, stored: Description) -> bool:
        """Whether it took differences with a fixed step, or should have taken some."""
        return "traced" in stored["code"] and self._takes_differences(stored)

    def _takes_differences(self, stored: Description) -> bool:
        if not stored.get("gradient"):
            return False
        estimators = (stored.get("estimators"), stored.get("derivatives"))
        return "differences" in repr((estimators, self.estimators))

    def _refuse_to_extend(
        self, stored: Stored | None, paths: int, folder: Path
    ) -> None:
        fault = (
            f"The numbers in the checkpoint {folder} are wrong: {self.wrong_because}."
        )
        if not stored or (stored.accumulator.paths < paths).any():
            raise CheckpointError(
                f"{fault} It is untouched, and cannot be extended. Name a new folder."
            )
        warn(f"{fault} It cannot be extended. Run the study again in a new folder.")


def _without_digest(code: Description) -> Description:
    """Return an old record of code as one that is known by its probes alone."""
    return code | {"digest": None, "fields": {}}


def _with_unchecked_derivatives(
    old: Accumulator, paths: int, folder: Path
) -> Accumulator | None:
    """Return None if the paths must be run again, for samples that can be checked."""
    is_finished = bool((old.paths == paths).all())
    outcome = "Its paths are being run again."
    if is_finished:
        outcome = "Run it in a new folder for the right ones."
    warn(
        f"The checkpoint {folder} holds derivatives from an earlier release, whose "
        f"errors leave out a bias that can be large. Its other figures are right. "
        f"{outcome}"
    )
    return old if is_finished else None


def _from_format_1(old: Accumulator, paths: int, folder: Path) -> Accumulator | None:
    """Return None if the paths must be run again, which gives the same paths."""
    for partial in (old.complete, old.remainder):
        if "moments/extinct" in partial:
            # Splitting did not keep the weight of its failed paths, so it may have
            # been all of it.
            replicates = partial["moments/extinct"][:, -1, 0]
            partial["sum/lost"] = np.where(partial["sum/failed"] > 0, replicates, 0.0)

    if "sum/weight" not in old.complete:
        return old
    if not old.complete["sum/weight"].size:  # no quantile was asked for
        complete = _without_quantiles(old.complete)
        return Accumulator(old.paths, complete, _without_quantiles(old.remainder))

    is_finished = bool((old.paths == paths).all())
    if old.paths.max() > SLICE:
        _warn_of_averaged_quantiles(folder, is_finished)
    if not is_finished:
        return None
    totals = old.totals()
    # They are given as the exact quantiles of a single slice.
    quantiles = {
        "sum/quantile": _averaged_quantiles(totals),
        "sum/slices": np.ones(len(old.paths), np.int64),
    }
    return Accumulator(old.paths, _without_quantiles(totals) | quantiles)


def _warn_of_averaged_quantiles(folder: Path, is_finished: bool) -> None:
    outcome = "Its paths are being run again."
    if is_finished:
        outcome = "Run it in a new folder for the right ones."
    warn(
        f"The checkpoint {folder} holds quantiles that were averaged over slices of "
        "paths. They are biased in the tails and at gaps, and cannot be extended. Its "
        f"other figures are right. {outcome}"
    )


def _without_quantiles(partial: Partial) -> Partial:
    return {key: value for key, value in partial.items() if key not in _AVERAGED}


def _averaged_quantiles(totals: Partial) -> np.ndarray:
    """Return the slices' mean quantiles: the geometric mean, if all are positive."""
    weight, plain, logarithms, low, high = (totals[key] for key in _AVERAGED)
    is_positive = (low > 0).all(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        mean = np.where(is_positive, np.exp(logarithms / weight), plain / weight)
    return np.where(weight > 0, np.clip(mean, low, high), np.nan)
