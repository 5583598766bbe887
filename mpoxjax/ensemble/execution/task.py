"""A task is some paths of some grid cells. This module cuts work into tasks."""

import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mpoxjax.ensemble.execution.tiles import TILE
from mpoxjax.ensemble.grid import Grid
from mpoxjax.ensemble.statistics.partials import SLICE, Partial, merge
from mpoxjax.kernels.aliases import LaneArray

# From arrays (cell, ..., path), the partial result of those paths. It must take NumPy's
# arrays and JAX's, and be a pytree, as `jax.tree_util.Partial` makes a function.
Summarise = Callable[..., Partial]


def padded(paths: int) -> int:
    """Round a cell's paths up to whole tiles, unless that would waste a large share.

    Cells that fill whole tiles can share their noise. The extra paths are thrown away.
    """
    if paths <= 4 * TILE:
        return paths
    return math.ceil(paths / TILE) * TILE


class Task(NamedTuple):
    """Paths `first` to `first + paths` of each of some grid cells."""

    cells: np.ndarray
    first: int
    paths: int
    columns: dict[str, np.ndarray]  # the swept values of these cells
    slice_size: int = SLICE
    table: np.ndarray | None = None  # a row for each cell, for the statistic's use
    merges: bool = False  # whether its full slices come back as one partial result

    @property
    def stride(self) -> int:
        """The number of lanes of each cell."""
        return self.layout.stride

    @property
    def lanes(self) -> int:
        return len(self.cells) * self.stride

    @property
    def firsts(self) -> range:
        """The first path of each slice."""
        return range(self.first, self.first + self.paths, self.slice_size)

    @property
    def ends(self) -> list[int]:
        """For each of its partial results, the number of the path after the last."""
        end = self.first + self.paths
        full = list(range(self.first + self.slice_size, end + 1, self.slice_size))
        short = [end] if self.paths % self.slice_size else []
        if self.merges:
            return full[-1:] + short
        return full + short

    def by_cell(self, values: LaneArray) -> LaneArray:
        """Rearrange (..., lane) as (cell, ..., path)."""
        return self.layout.by_cell(values)

    def slices(self, values: LaneArray) -> Iterator[LaneArray]:
        """Cut (..., lane) into one (cell, ..., path) for each slice of paths."""
        by_cell = self.by_cell(values)
        for start in range(0, self.paths, self.slice_size):
            yield by_cell[..., start : start + self.slice_size]

    def reduce(self, summarise: Summarise, *by_lane: LaneArray) -> list[Partial]:
        """Summarise arrays (..., lane), into one partial result for each of `ends`.

        Arrays that are on a device are reduced there. Slices that are to merge are then
        summarised all at once, which spares it a long chain of small merges.
        """
        if any(isinstance(values, jax.Array) for values in by_lane):
            full, short = jax.device_get(
                _reduce_on_device(self.layout, self.merges, summarise, by_lane)
            )
            count = len(self.ends) - len(short)
            return [_entry(full, index) for index in range(count)] + short

        partials: list[Partial] = []
        for parts in zip(*map(self.slices, by_lane)):
            partial = summarise(*parts)
            is_full = parts[0].shape[-1] == self.slice_size
            if self.merges and partials and is_full:
                partial = merge(partials.pop(), partial)
            partials.append(partial)
        return partials

    def parts(self, shape: "TaskShape") -> Iterator[tuple[np.ndarray, "Task"]]:
        """Cut it into tasks of this shape, with their cells' positions."""
        positions = np.arange(len(self.cells))
        first = self.first
        end = self.first + self.paths
        while first < end:
            paths = shape.paths_at_once(len(positions), end - first, self.slice_size)
            for group in _groups(positions, paths, shape.lanes):
                part = self._replace(
                    cells=self.cells[group],
                    first=first,
                    paths=paths,
                    columns=_entry(self.columns, group),
                    table=None if self.table is None else self.table[group],
                )
                yield group, part
            first += paths

    @property
    def layout(self) -> "LaneLayout":
        return LaneLayout(len(self.cells), self.paths, self.slice_size)


class LaneLayout(NamedTuple):
    """Where a task's paths lie among its lanes."""

    cells: int
    paths: int
    slice_size: int

    @property
    def stride(self) -> int:
        return padded(self.paths) if self.cells > 1 else self.paths

    def by_cell(self, values: LaneArray) -> LaneArray:
        shape = (*values.shape[:-1], self.cells, self.stride)
        without_padding = values.reshape(shape)[..., : self.paths]
        return without_padding.transpose(-2, *range(values.ndim - 1), -1)


def _entry(arrays: Partial, index: int | np.ndarray) -> Partial:
    return {key: values[index] for key, values in arrays.items()}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _reduce_on_device(
    layout: LaneLayout, merges: bool, summarise: Summarise, by_lane: tuple[Array, ...]
) -> tuple[Partial, list[Partial]]:
    """Return the full slices' results along a first axis, and any short slice's."""
    by_cell = [layout.by_cell(values) for values in by_lane]
    slices, rest = divmod(layout.paths, layout.slice_size)
    in_full_slices = layout.paths - rest

    short = []
    if rest:
        short.append(summarise(*(values[..., in_full_slices:] for values in by_cell)))
    if not slices:
        return {}, short

    full = [values[..., :in_full_slices] for values in by_cell]
    if merges:
        return {key: values[None] for key, values in summarise(*full).items()}, short
    by_slice = [values.reshape(*values.shape[:-1], slices, -1) for values in full]
    return jax.vmap(summarise, in_axes=-2)(*by_slice), short


def tasks(
    grid: Grid,
    done: np.ndarray,
    paths: int,
    size: int,
    closed: np.ndarray,
    shape: Callable[[int], "TaskShape"],
) -> Iterator[Task]:
    """Yield the tasks that bring every cell from `done` paths to `paths`.

    Args:
        grid: The study's cells.
        done: The number of paths that each cell has.
        paths: The number that each cell should have.
        size: The number of paths in a slice.
        closed: Marks the cells that need no more paths. It may change between tasks.
        shape: Says how large the next tasks should be, given their first path.
    """
    # A short last slice is run again from its first path.
    in_full_slices = done // size * size
    issued = np.where(done < paths, in_full_slices, paths)
    while True:
        waiting = (issued < paths) & ~closed
        if not waiting.any():
            return

        # The cells that are furthest behind go next.
        first = int(issued[waiting].min())
        cells = np.flatnonzero(waiting & (issued == first))
        count = shape(first).paths_at_once(len(cells), paths - first, size)

        while cells.size:
            group = next(_groups(cells, count, shape(first).lanes))
            cells = cells[len(group) :]
            issued[group] = first + count
            group = group[~closed[group]]
            if group.size:
                yield Task(group, first, count, grid.columns(group), size)


class TaskShape(NamedTuple):
    """A task takes as many cells as it can, because they share their random numbers."""

    lanes: int  # about how many it should have
    # Its paths are counted as if there were no more cells than this.
    most_cells: int = sys.maxsize
    most_paths: int = sys.maxsize  # of each cell

    def paths_at_once(self, cells: int, left: int, size: int) -> int:
        """Return the paths of each cell that fill a task, in slices of this size."""
        slices = max(1, self.lanes // (size * min(cells, self.most_cells)))
        return min(left, self.most_paths, slices * size)


def _groups(cells: np.ndarray, paths: int, lanes: int) -> Iterator[np.ndarray]:
    """Cut the cells into groups whose paths fill a task."""
    cells_per_task = max(1, lanes // padded(paths))
    for start in range(0, len(cells), cells_per_task):
        yield cells[start : start + cells_per_task]
