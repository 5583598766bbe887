"""Arrays by group from tables: contact matrices, values by group, initial counts."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mpoxjax.core.groups import Groups, Layout, describe_dims, entry_names
from mpoxjax.core.support.errors import InputError, unknown_name
from mpoxjax.files.sheets import composed, read_labelled, read_sheet


def read_array(
    file: str | Path, name: str, groups: Sequence[Groups], decimal: str | None = None
) -> np.ndarray:
    """A vector from one row or one column, or a matrix. Labels decide the order."""
    path = Path(file)
    known = {name}
    for grouping in groups:
        known |= {grouping.name, *grouping.labels}
    table = read_labelled(path, known, decimal)
    if name in table.columns and table.shape[1] > 1:
        table = table[[name]]

    has_several_groups = any(len(grouping.labels) != 1 for grouping in groups)
    if has_several_groups and table.shape[1] == 1:
        axes = [table.index]
    elif has_several_groups and table.shape[0] == 1:
        axes = [table.columns]
    else:
        axes = [table.index, table.columns]
    values = table.to_numpy().reshape([len(axis) for axis in axes])

    orders = [_order(path, axis, groups) for axis in axes]
    # A square matrix with labels on one side has its other side in the same order.
    if values.ndim == 2 and values.shape[0] == values.shape[1]:
        orders = [orders[0] or orders[1], orders[1] or orders[0]]
    for axis, order in enumerate(orders):
        if order is not None:
            values = values.take(order, axis)
    return values


def read_initial(
    file: str | Path, layout: Layout, decimal: str | None = None
) -> dict[str, float]:
    """Initial counts, from a column for each compartment and a row for each group.

    Each of the model's `Groups` has a column, with the label of the row's group.
    """
    path = Path(file)
    group_names = [grouping.name for grouping in layout.groups]
    known = [*layout.compartments, *group_names]
    sheet = read_sheet(
        path,
        recognised=lambda name: _spelt(name, known) in known,
        holds_text=lambda name, _: _spelt(name, known) in group_names,
        decimal=decimal,
    )
    labels = {_spelt(name, known): cells for name, cells in sheet.texts}
    if len(group_names) == len(labels) == 1:
        labels = dict(zip(group_names, labels.values()))  # whatever it is called
    for name in group_names:
        if name not in labels:
            raise InputError(
                f"{path} has no column named {name}. Add one, with each row's group."
            )

    compartments = [_spelt(name, known) for name in sheet.names]
    remedy = "Give each group one row, by its label."
    counts: dict[str, float] = {}
    for column, compartment in enumerate(compartments):
        if compartment not in layout.compartments:
            unknown = unknown_name("compartment", compartment, layout.compartments)
            raise InputError(f"{path}, line {sheet.header_line}: {unknown}")
        for row, line in enumerate(sheet.lines):
            row_labels = [
                [_spelt(labels[grouping.name][row], grouping.labels)]
                for grouping in layout.dims_of(compartment)
            ]
            (entry,) = entry_names(compartment, row_labels)
            place = f"{path}, line {line}: {entry}"
            if entry in counts:
                raise InputError(f"{place} is given twice. {remedy}")
            if entry not in layout.entries:
                groups = describe_dims(layout.groups)
                raise InputError(
                    f"{place} is not among the groups of {groups}. {remedy}"
                )
            counts[entry] = float(sheet.values[row, column])
    return dict.fromkeys(compartments, 0.0) | counts


def _order(path: Path, axis: pd.Index, groups: Sequence[Groups]) -> list[int] | None:
    """Where each label lies along this side of the table, or None if it has none."""
    known = {label for grouping in groups for label in grouping.labels}
    labels = [_spelt(label, known) for label in axis]
    if not isinstance(axis, pd.RangeIndex):
        for grouping in groups:
            if sorted(grouping.labels) == sorted(labels):
                return [labels.index(label) for label in grouping.labels]
    if not groups or _are_row_numbers(labels):
        return None
    wanted = "; or ".join(
        f"{grouping.name}: {', '.join(grouping.labels)}" for grouping in groups
    )
    raise InputError(
        f"{path} has the labels {', '.join(labels)}. Give those of {wanted}."
    )


def _are_row_numbers(labels: list[str]) -> bool:
    """Whether the labels only count: from 0 as in pandas, or from 1 or V1 as in R."""
    numbers = [label.removeprefix("V") for label in labels]
    counting = [str(number) for number in range(len(labels) + 1)]
    return numbers in (counting[:-1], counting[1:])


def _spelt(name: object, known: Collection[str]) -> str:
    """The known name that differs from this one only in case, if just one does."""
    wanted = composed(name).casefold()
    found = [choice for choice in known if choice.casefold() == wanted]
    return found[0] if len(found) == 1 else str(name)
