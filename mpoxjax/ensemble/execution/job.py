"""A job is all that a worker must know of a study to run one of its tasks."""

import dataclasses
import math
import threading
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import PyTree

from mpoxjax.core.groups import Layout, split_entry
from mpoxjax.core.support.arrays import Values
from mpoxjax.core.support.devices import default_device
from mpoxjax.core.support.errors import LimitError
from mpoxjax.core.support.precision import float64
from mpoxjax.ensemble.draws import Draws
from mpoxjax.ensemble.execution.path_batch import PathBatch, Placement
from mpoxjax.ensemble.execution.task import Task
from mpoxjax.ensemble.execution.tiles import lanes_that_fit, pads_to_full_batch
from mpoxjax.ensemble.statistics.partials import (
    BLOCK,
    SLICE,
    Partial,
    empty_partial,
    merge_into_cells,
)
from mpoxjax.ensemble.time_grid import TimeGrid
from mpoxjax.kernels.backends.gpu import TURNS_PER_WAIT
from mpoxjax.kernels.integrators.drivers import initial_drivers
from mpoxjax.kernels.kernel import Kernel, LaneLabels, LaneState, SharedInputs

# The lanes that a kernel may take on a device which has run out of memory with more.
_reduced_batches: dict[tuple[Kernel, jax.Device], int] = {}


class Statistic:
    """What a verb measures. It advances a batch of paths, and summarises them.

    This base class measures nothing, for a job that only lends its kernel.
    """

    # Whether it summarises by `Task.reduce` alone, which can merge a task's slices.
    merges_slices = False
    # Whether it returns the paths themselves, as one partial result for a whole task.
    keeps_paths = False

    @property
    def only_counts(self) -> bool:
        """Whether its results are counts, whose sums do not depend on their order."""
        return False

    def initial_observer_state(
        self, job: "Job", path: np.ndarray, y: tuple[np.ndarray, ...]
    ) -> PyTree:
        """Return what the observer holds for each lane at time 0."""
        return None

    def shared(self, job: "Job", task: Task) -> SharedInputs:
        """Return the inputs that all lanes of a task have in common."""
        return job.shared

    def measure(self, job: "Job", task: Task, batch: PathBatch) -> list[Partial]:
        """Return one partial result for each of `task.ends`."""
        return [{} for _ in task.ends]


@dataclass(frozen=True)
class Job:
    """A kernel with its inputs, the time grid to follow, and what to measure."""

    kernel: Kernel
    shared: SharedInputs
    initial: Values
    time_grid: TimeGrid
    statistic: Statistic
    draws: Draws | None = None
    slice_size: int = SLICE  # paths that are summarised together; it divides `SLICE`
    block_size: int = BLOCK

    @property
    def layout(self) -> Layout:
        return self.kernel.structure.layout

    def run(
        self, task: Task, device: jax.Device, stop: threading.Event, gpu: bool
    ) -> list[Partial]:
        """Simulate and summarise a task's paths, in batches that fit the device."""
        job = self._for_gpu() if gpu else self
        key = (self.kernel, device)
        most_lanes = lanes_that_fit(device, self.kernel.structure, gpu)
        most_lanes = _reduced_batches.get(key, most_lanes)
        while True:
            try:
                # A path that fails is counted as such, so NumPy need not warn of it.
                with float64(), np.errstate(all="ignore"):
                    return job._run_in_batches(
                        task, Placement(device, stop, most_lanes, gpu)
                    )
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
            most_lanes = self._halved_batch(task, most_lanes, device)
            _reduced_batches[key] = most_lanes

    def _for_gpu(self) -> "Job":
        """On a GPU, a chunk should be a whole number of the loops' blocks."""
        blocks = math.ceil(self.time_grid.steps_per_chunk / TURNS_PER_WAIT)
        steps = blocks * TURNS_PER_WAIT
        time_grid = dataclasses.replace(self.time_grid, steps_per_chunk=steps)
        return dataclasses.replace(self, time_grid=time_grid)

    def _halved_batch(self, task: Task, most_lanes: int, device: jax.Device) -> int:
        """Return the lanes to try next, after the device has run out of memory."""
        tried = min(most_lanes, 2 ** (task.lanes - 1).bit_length())
        if tried <= SLICE or self.statistic.keeps_paths:
            raise LimitError(
                f"The device {device} ran out of memory with "
                f"{min(tried, task.lanes):,} paths at once. Free some of its memory, "
                "or use fewer groups."
            )
        return tried // 2

    def _run_in_batches(self, task: Task, placement: Placement) -> list[Partial]:
        if task.lanes <= placement.most_lanes or self.statistic.keeps_paths:
            return self.statistic.measure(self, task, self.batch(task, placement))

        ends = task.ends
        totals: list[Partial] = []
        for cells, part in task.parts(placement.most_lanes):
            # Slices must merge in order, so a later part returns them one by one.
            if part.first > task.first and not self.statistic.only_counts:
                part = part._replace(merges=False)
            partials = self.statistic.measure(self, part, self.batch(part, placement))
            if not totals:
                totals = [empty_partial(partials[0], len(task.cells)) for _ in ends]
            for end, partial in zip(part.ends, partials):
                total = totals[np.searchsorted(ends, end)]
                merge_into_cells(total, cells, partial)
        return totals

    def start_compiling(self, columns: dict[str, np.ndarray]) -> None:
        """Compile while the step is being chosen: a kernel does not depend on it."""
        device = default_device()
        structure = self.kernel.structure
        if device.platform != "cpu" or not pads_to_full_batch(structure):
            return  # its shape depends on the paths, which are not known here
        one_path = Task(np.zeros(1, int), 0, 1, columns, self.slice_size)
        placement = Placement(device, threading.Event(), SLICE, gpu=False)
        batch = self.batch(one_path, placement)
        batch.start_compiling(next(self.time_grid.chunks()))

    def batch(self, task: Task, placement: Placement) -> PathBatch:
        """Return the task's lanes at time 0, on a device."""
        cell_paths = np.arange(task.first, task.first + task.stride, dtype=np.uint32)
        path = np.tile(cell_paths, len(task.cells))

        counts = {}
        parameters = {}
        for name, column in self._values_by_lane(task, cell_paths).items():
            compartment, _ = split_entry(name)
            if compartment in self.initial:
                counts[name] = column
            else:
                parameters[name] = column

        y = self._initial_counts(task.lanes, counts)
        observer_state = self.statistic.initial_observer_state(self, path, y)
        return PathBatch(
            self.kernel,
            self.statistic.shared(self, task),
            LaneLabels(path, parameters),
            initial_lanes(self.kernel, y, observer_state),
            placement,
        )

    def _values_by_lane(
        self, task: Task, cell_paths: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the swept and drawn values. A path has the same draws in each cell."""
        values = {}
        for name, column in task.columns.items():
            values[name] = np.repeat(column, task.stride)
        if self.draws:
            keys = np.asarray(self.shared.keys)
            for name, column in self.draws.columns(keys, cell_paths).items():
                values[name] = np.tile(column, len(task.cells))
        return values

    def _initial_counts(
        self, lanes: int, by_lane: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, ...]:
        """Return each compartment's counts (lane, ...), with the entries `by_lane`."""
        counts = {}
        for name, count in self.initial.items():
            shape = (lanes, *np.shape(count))
            counts[name] = np.full(shape, count, self.kernel.dtype)

        for name, column in by_lane.items():
            compartment, _ = split_entry(name)
            lanes_last = np.moveaxis(counts[compartment], 0, -1)  # a view
            group_shape = lanes_last.shape[:-1]
            entry = self.layout.index(name, group_shape) if group_shape else ()
            lanes_last[entry] = column
        return tuple(counts[name] for name in self.layout.compartments)


def initial_lanes(kernel: Kernel, y: PyTree, observer_state: PyTree) -> LaneState:
    """Return the state at time 0 of lanes whose counts (lane, ...) are `y`."""
    count = len(y[0])
    integrator = kernel.integrator
    drivers = initial_drivers(kernel.structure, (count,), integrator.bridged_shapes)
    return LaneState(y, integrator.initial_events(count), observer_state, drivers)
