"""The commands that run a verb on a scenario. Each declares its own flags; the decorator does the rest."""

from typing import Annotated

from mpoxjax.cli.flags import GRID, MONTE_CARLO, Text, Times, flag, verb


@verb(GRID, MONTE_CARLO)
def extinction(
    threshold: Annotated[Text, flag("--threshold", "X", "Extinct means fewer infected than this. Default 1.")] = None,
    times: Times = None,
) -> None:
    """The probability that the infection dies out, with a 95% interval.

    \b
    Example:
      mpoxjax extinction rahman-4.3 --grid eta_3=0.015:0.027:7 --paths 20000
    """


@verb(GRID, MONTE_CARLO)
def simulate(
    times: Times = None,
    keep: Annotated[Text, flag("--keep", "N", "Keep this many whole paths, with their jumps.")] = None,
    quantiles: Annotated[Text, flag("--quantiles", "VALUES", "Levels of the quantiles.")] = None,
) -> None:
    """Mean, standard deviation and quantiles of an ensemble.

    \b
    Example:
      mpoxjax simulate dinunno-baseline --paths 5000 --keep 20 --out paths.nc
    """


COMMANDS = [extinction, simulate]
