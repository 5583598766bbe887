"""The description by which a checkpoint knows its study, and how two are compared."""

from typing import Any

import numpy as np

Description = dict[str, Any]  # as JSON holds it

# A study that lacks one of these differs from a stored study that has it.
_OPTIONAL_KEYS = ("draws", "incidence", "tolerance")
# The keys under which a description holds the record of some code, with its name.
CODE_KEYS = {
    "code": "the model's code",
    "observe": "the code of observe",
    "objective code": "the code of the objective or the cost",
}
_SHOWN_LENGTH = 80  # of a value, in a message


def first_difference(stored: Description, wanted: Description) -> str | None:
    """Say in words how the stored study differs, or return None if it does not."""
    optional = [key for key in _OPTIONAL_KEYS if key in stored and key not in wanted]
    for key in [*wanted, *optional]:
        if key != "format_version":
            difference = _difference_in(key, stored.get(key), wanted.get(key))
            if difference:
                return difference
    return None


def _difference_in(key: str, old: object, new: object) -> str | None:
    if key in CODE_KEYS:
        if isinstance(old, dict) and isinstance(new, dict) and _same_code(old, new):
            return None
        return f"{CODE_KEYS[key]} has changed"
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        return first_difference(old, new)
    if old != new:
        return f"its {key} is {old!s:.{_SHOWN_LENGTH}}, not {new!s:.{_SHOWN_LENGTH}}"
    return None


def _same_code(old: Description, new: Description) -> bool:
    if old["digest"] and new["digest"] and old["versions"] == new["versions"]:
        return old["digest"] == new["digest"]

    # Another version of JAX or of mpoxjax gives the same code another digest. What is
    # left to compare is how its parts connect, and its values at many points.
    shared_fields = old["fields"].keys() & new["fields"].keys()
    return (
        old["layout"] == new["layout"]
        and all(old["fields"][key] == new["fields"][key] for key in shared_fields)
        and len(old["probes"]) == len(new["probes"])
        and np.allclose(old["probes"], new["probes"], 1e-9, 1e-9, equal_nan=True)
    )


def unidentified_code(description: Description) -> list[str]:
    """Return the names of the study's pieces of code that have no digest."""
    names = []
    for key, value in description.items():
        if key in CODE_KEYS and not value["digest"]:
            names.append(CODE_KEYS[key])
        elif key == "other_scenario":
            names += unidentified_code(value)
    return names
