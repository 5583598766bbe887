"""The cells, the manual's table of refusals, and the judgement of one cell."""

import inspect
import re
import warnings
from functools import cache, lru_cache
from itertools import combinations, product
from pathlib import Path

import mpoxjax as mx
from pairs import options, verbs
from pairs.case import Case
from pairs.features import FEATURES

PAGE = Path(__file__).parents[2] / "docs" / "combinations.md"

VERBS = """
    simulate extinction outcomes check_step trajectory lyapunov thresholds
    solve solution peak final_size effective_r r0 next_generation critical
    branching endemic equilibria sweep sensitivity sobol prcc
    likelihood fit posterior forecast optimize persistence
""".split()  # noqa: SIM905
METHODS = ["ssa", "leap"]
OPTIONS = ["grid", "draws", "gradient", "tolerance", "checkpoint", "compare"]
OPTION_PAIRS = ["+".join(pair) for pair in combinations(OPTIONS, 2)]
NOT_OFFERED = ["tolerance+compare"]  # `compare` has no such argument
COLUMNS = [*OPTIONS, *OPTION_PAIRS, *METHODS, *VERBS, "extinction+gradient"]
WITH_DATA = ["likelihood", "fit", "posterior", "forecast"]
WITH_DATA += ["leap+likelihood", "leap+forecast"]

# Triples cost too much to take all. These have code of their own.
_TIMES = [name for name, feature in FEATURES.items() if feature.is_time]
TRIPLES = [
    *product([*_TIMES, "transfer-groups"], ["ssa+draws", "leap+draws"]),
    *product([*_TIMES, "transfer-groups", "jax-constants"], ["solve+grid"]),
    *product(_TIMES, ["leap+fit", "leap+forecast"]),
    *product(["mean-reverting", "switching"], ["leap+likelihood", "leap+forecast"]),
]
PAIRS = [
    (name, column)
    for name, feature in FEATURES.items()
    for column in (WITH_DATA if feature.only_reports else COLUMNS)
]
CELLS = sorted(
    [*PAIRS, *TRIPLES],
    key=lambda cell: list(FEATURES).index(cell[0]),
)


@cache
def refusals() -> dict[tuple[str, str], str]:
    """For each cell that the manual lists, some words of its error."""
    found = {}
    first_section = PAGE.read_text("utf-8").partition("\n## ")[0]
    for row in re.findall(r"(?m)^\|(.*)\|$", first_section)[2:]:
        features, columns, words, _ = row.split("|")
        names = re.findall("`(.*?)`", features)
        if features.strip() == "Any":
            names = list(FEATURES)
        for cell in product(names, re.findall("`(.*?)`", columns)):
            found[cell] = words.strip()
    return found


@lru_cache(maxsize=1)
def _case(feature):
    return Case(feature)


def judge(feature: str, column: str) -> str:
    """Returns "agrees", "refused" or "not offered", and raises for anything else."""
    if column in NOT_OFFERED:
        option = column.removesuffix("+compare")
        assert option not in inspect.signature(mx.compare).parameters
        return "not offered"

    name = column.replace("+", "_")
    check = getattr(options, name, None) or getattr(verbs, name)
    listed = refusals().get((feature, column))
    with warnings.catch_warnings():
        # Tiny fits and fixed steps earn caveats. The numbers are what is judged.
        warnings.simplefilter("ignore", mx.MpoxjaxWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            check(_case(feature))
        except mx.MpoxjaxError as error:
            assert listed, f"The manual does not list this refusal: {error}"
            assert listed in str(error), f"The manual gives another reason: {error}"
            return "refused"
    assert not listed, "The manual says that this is refused, but it works."
    return "agrees"
