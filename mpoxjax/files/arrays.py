"""Arrays by group from tables: a contact matrix, a value for each group, or initial counts."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mpoxjax.core.errors import InputError, unknown_name
from mpoxjax.core.groups import Groups, Layout, describe_dims, entry_names
from mpoxjax.files.sheets import read_labelled, read_sheet


def read_array(file: str | Path, name: str, groups: Sequence[Groups], decimal: str | None = None) -> np.ndarray:
    """A vector from one row or one column, or a matrix. Labels, where there are any, decide the order."""
    path = Path(file)
    table = read_labelled(path, {name, *(label for own in groups for label in (own.name, *own.labels))}, decimal)
    if name in table.columns and table.shape[1] > 1:
        table = table[[name]]
    if min(table.shape) == 1 and not all(len(own.labels) == 1 for own in groups):
        axes = [table.index if table.shape[1] == 1 else table.columns]
    else:
        axes = [table.index, table.columns]
    values = table.to_numpy().reshape([len(axis) for axis in axes])
    orders = [_order(path, axis, groups) for axis in axes]
    # A square matrix with labels on one side only has its other side in the same order.
    shared = next((order for order in orders if order is not None), None) if len({*values.shape}) == 1 else None
    for axis, order in enumerate(orders):
        order = shared if order is None else order
        values = values if order is None else values.take(order, axis)
    return values


def read_initial(file: str | Path, layout: Layout, decimal: str | None = None) -> dict[str, float]:
    """A column for each compartment, and a row for each group, named in a column for each of the `Groups`."""
    path, names = Path(file), [own.name for own in layout.groups]
    known = [*layout.compartments, *names]
    sheet = read_sheet(
        path, lambda name: _spelt(name, known) in known, lambda name, _: _spelt(name, known) in names, decimal
    )
    texts, counts = {_spelt(name, known): cells for name, cells in sheet.texts}, {}
    columns = [_spelt(name, known) for name in sheet.names]
    if len(names) == len(texts) == 1:
        texts = dict(zip(names, texts.values()))
    if missing := [name for name in names if name not in texts]:
        raise InputError(f"{path} has no column named {missing[0]}. Add one, with each row's group.")
    for column, name in enumerate(columns):
        if name not in layout.compartments:
            raise InputError(
                f"{path}, line {sheet.header_line}: {unknown_name('compartment', name, layout.compartments)}"
            )
        for row, line in enumerate(sheet.lines):
            (entry,) = entry_names(name, [[_spelt(texts[own.name][row], own.labels)] for own in layout.dims_of(name)])
            if entry not in layout.entries or entry in counts:
                fault = (
                    "is given twice"
                    if entry in counts
                    else f"is not among the groups of {describe_dims(layout.groups)}"
                )
                raise InputError(f"{path}, line {line}: {entry} {fault}. Give each group one row, by its label.")
            counts[entry] = float(sheet.values[row, column])
    return dict.fromkeys(columns, 0.0) | counts


def _order(path: Path, axis: pd.Index, groups: Sequence[Groups]) -> list[int] | None:
    """Where each label lies along this side of the table, or None if it has none."""
    labels = [_spelt(label, {known for own in groups for known in own.labels}) for label in axis]
    if fitting := [
        own for own in groups if sorted(own.labels) == sorted(labels) and not isinstance(axis, pd.RangeIndex)
    ]:
        return [labels.index(label) for label in fitting[0].labels]
    numbered = [label.removeprefix("V") for label in labels]  # as pandas and R number rows and columns
    if not groups or any(numbered == [str(k) for k in range(first, first + len(labels))] for first in (0, 1)):
        return None
    wanted = "; or ".join(f"{own.name}: {', '.join(own.labels)}" for own in groups)
    raise InputError(f"{path} has the labels {', '.join(labels)}. Give those of {wanted}.")


def _spelt(name: object, known: Collection[str]) -> str:
    """A name in another case is accepted where it can mean only one thing."""
    found = [choice for choice in known if choice.casefold() == str(name).casefold()]
    return found[0] if len(found) == 1 else str(name)
