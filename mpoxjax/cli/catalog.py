"""Commands that describe what is installed."""

from mpoxjax.cli.flags import Json


def presets(as_json: Json = False) -> None:
    """List the published scenarios."""
    import pandas as pd

    from mpoxjax.cli.output import print_table
    from mpoxjax.models.presets import PRESETS

    rows = [(name, type(entry.build().model).__name__, entry.description) for name, entry in PRESETS.items()]
    print_table(pd.DataFrame(rows, columns=["preset", "model", "description"]), as_json)


COMMANDS = [presets]
