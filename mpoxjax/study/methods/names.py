"""Methods that are not in the table of schemes: diffrax's solvers, and misspellings."""

import difflib
import re
import secrets
from collections.abc import Collection

from mpoxjax.core.support.errors import InputError, unknown_name
from mpoxjax.kernels.schemes.base import Scheme

_DIFFRAX_SDE_SOLVERS = (
    "Euler",
    "EulerHeun",
    "Heun",
    "Midpoint",
    "Ralston",
    "ReversibleHeun",
    "ItoMilstein",
    "StratonovichMilstein",
    "SPaRK",
    "GeneralShARK",
    "SlowRK",
    "ShARK",
    "SEA",
    "SRA1",
)

# What the literature calls the two integer-valued methods. "gillespie-tau" is
# tau-leaping, so that comes first.
_OTHER_NAMES = {
    "leap": ("tau", "tauleap", "leaping", "eulermultinomial", "chainbinomial", "leap"),
    "ssa": ("gillespie", "doob", "direct", "exact", "ctmc", "nextreaction", "ssa"),
}
_DESCRIPTIONS = {"leap": "tau-leaping", "ssa": "Gillespie's exact algorithm"}


def diffrax_scheme(solver: object, additive_noise: bool) -> Scheme:
    """Return the scheme for a diffrax solver, or for a name such as "diffrax.Heun"."""
    # Importing diffrax is slow, and most studies do not need it.
    import diffrax

    from mpoxjax.kernels.schemes.from_diffrax import FromDiffrax

    if isinstance(solver, str):
        name = solver.removeprefix("diffrax.")
        if name not in _DIFFRAX_SDE_SOLVERS:
            raise unknown_name("diffrax SDE solver", name, _DIFFRAX_SDE_SOLVERS)
        solver = getattr(diffrax, name)()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"method = {solver!r} is not valid. Give a name, or a diffrax solver such "
            "as diffrax.Heun()."
        )
    is_users = not type(solver).__module__.startswith("diffrax.")
    scheme = FromDiffrax(solver, secrets.token_hex() if is_users else "")
    scheme.check(additive_noise)
    return scheme


def unknown_method(method: str, known: Collection[str]) -> InputError:
    """Return the error for an unknown name, which may be another for one of ours."""
    spelt_out = method.casefold().replace("τ", "tau")
    letters = re.sub("[^a-z]", "", spelt_out)
    for ours, names in _OTHER_NAMES.items():
        contains_one = any(name in letters for name in names)
        is_misspelt = difflib.get_close_matches(letters, names, cutoff=0.8)
        if ours in known and (contains_one or is_misspelt):
            return InputError(
                f"Unknown method {method!r}. Did you mean {ours!r}? That is "
                f"{_DESCRIPTIONS[ours]}. Choose from: {', '.join(known)}."
            )
    return unknown_name("method", method, known)
