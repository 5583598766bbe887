"""The flags that commands share, and the decorator that gives them to a command."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from mpoxjax.cli.request import Request, assignments, grid_key, number, values


def flag(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Text = str | None
Texts = list[str] | None
ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A preset, or FILE.py:NAME for a Scenario in a file, which is run.")
]
Settings = Annotated[Texts, flag("--set", "NAME=VALUE", "Set a parameter or an initial count. May be repeated.")]
Json = Annotated[bool, flag("--json", None, "Print JSON in place of the table.")]
Out = Annotated[Text, flag("--out", "FILE", "Write the result: .nc holds all of it, .csv the table, .json either.")]
Plot = Annotated[Text, flag("--plot", "FILE", "Draw the result, as .png, .pdf or .svg.")]
Times = Annotated[Text, flag("--times", "VALUES", "Output times, as a:b:n or a,b,c.")]
Seed = Annotated[Text, flag("--seed", "N", "The seed. Default 0.")]


def _scenario_flags(
    scenario: ScenarioName,
    settings: Settings = None,
    horizon: Annotated[Text, flag("--horizon", "TIME", "How long to run for.")] = None,
    without_noise: Annotated[bool, flag("--without-noise", None, "Switch off Brownian noise and jumps.")] = False,
    out: Out = None,
    as_json: Json = False,
) -> None: ...


def _grid_flags(
    grid: Annotated[
        Texts, flag("--grid", "NAME=VALUES", "Sweep over a:b:n, a:b:n:log or a,b,c. May be repeated.")
    ] = None,
) -> None: ...


def _monte_carlo_flags(
    paths: Annotated[Text, flag("--paths", "N", "Paths in each grid cell.")] = None,
    seed: Seed = None,
    method: Annotated[Text, flag("--method", "NAME", "positive (default) or euler.")] = None,
    dt: Annotated[Text, flag("--dt", "TIME", "The longest step. By default it follows from the rates.")] = None,
    workers: Annotated[Text, flag("--workers", "N", "Use at most this many cores or devices.")] = None,
    progress: Annotated[
        bool | None, flag("--progress/--no-progress", None, "Show a progress bar. By default only on a terminal.")
    ] = None,
) -> None: ...


GRID, MONTE_CARLO = _grid_flags, _monte_carlo_flags
_NUMBERS = ("paths", "seed", "workers", "keep", "threshold")
_LISTS = ("times", "quantiles")


class Interrupted(Exception):
    """Ctrl-C, carried past typer, which would swallow the advice on resuming."""


def verb(*groups: Callable[..., None]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a command from a function whose signature holds the verb's own flags and whose docstring is its help."""

    def decorate(own: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(own)
        def command(**given: Any) -> None:
            run(lambda: _request(own.__name__, {k: v for k, v in given.items() if v is not None}))

        sources = _scenario_flags, own, *groups
        flags = [p.replace(kind=p.KEYWORD_ONLY) for f in sources for p in inspect.signature(f).parameters.values()]
        command.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in flags}
        return command

    return decorate


def run(make_request: Callable[[], Request]) -> None:
    try:
        from mpoxjax.cli.execute import execute
        from mpoxjax.cli.loading import blaming_user_code

        with blaming_user_code():
            execute(make_request())
    except KeyboardInterrupt as interrupt:
        advice = getattr(interrupt, "__notes__", ["Nothing was stored. With --checkpoint FOLDER a run can resume."])
        raise Interrupted(" ".join(advice)) from None


def _request(name: str, given: dict[str, Any]) -> Request:
    from mpoxjax.cli.loading import load_scenario, with_settings

    scenario, source = load_scenario(given.pop("scenario"))
    settings = assignments("--set", given.pop("settings", None))
    scenario = with_settings(scenario, settings | {key: given.pop(key) for key in ("horizon", "dt") if key in given})
    if given.pop("without_noise"):
        scenario = scenario.without_noise()
    sweeps = assignments("--grid", given.pop("grid", None))
    grid = {grid_key(names): values(f"--grid {names}", text) for names, text in sweeps.items()} or None
    outputs = {key: given.pop(key, None) for key in ("scheduler", "out", "plot")}
    as_json = given.pop("as_json")
    options = {key: _option(key, value) for key, value in given.items()}
    return Request(name, scenario, grid, options, source, json=as_json, **outputs)


def _option(key: str, value: Any) -> Any:
    what = f"--{key.replace('_', '-')}"
    if key in _NUMBERS:
        return number(what, value)
    return values(what, value) if key in _LISTS else value
