"""A batch of lanes on one device, which the host advances chunk by chunk.

Lanes that have finished, such as paths that went extinct, are compacted: they are moved
behind the others, so that the tiles which still run are full.

On a CPU the lanes are handled between chunks as NumPy's views of the device's arrays,
which needs no compilation. With the kernels of a GPU the same code runs on the device,
and the host reads only two numbers after a chunk.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled
from jaxtyping import PyTree

from mpoxjax.core.rules import RuleState
from mpoxjax.ensemble.execution.tiles import Tiling, cpu_tiling, from_tiles, gpu_tiling
from mpoxjax.ensemble.time_grid import Chunk, TimeGrid
from mpoxjax.kernels.aliases import LaneArray
from mpoxjax.kernels.kernel import (
    Kernel,
    KernelState,
    LaneLabels,
    LaneState,
    Segment,
    SharedInputs,
    Tables,
    TileOrder,
    jitted,
)
from mpoxjax.kernels.settings import Settings

_COMPACTION_STEPS = 6  # a compaction costs as much as this many steps of all lanes
# The counts that one call records, unless a single time has more.
_MOST_RECORDED = 2**21
_MOST_RECORDED_ON_GPU = 2**27


class Cancelled(Exception):
    """The run was stopped while this task was under way."""


class Placement(NamedTuple):
    """Where a batch runs, and the signal that stops it."""

    device: jax.Device
    stop: threading.Event
    most_lanes: int  # that fit in the device's memory
    gpu: bool  # whether it takes the kernels that suit a GPU


class _Tiled(NamedTuple):
    """All that compaction moves. Every array is (tile, ..., lane in the tile)."""

    state: PyTree
    labels: LaneLabels
    index: LaneArray  # of the lane in the task. Padding comes after the task's own


class PathBatch:
    """The lanes of one task. Arrays that it takes and returns have lanes first.

    The state is a `LaneState`. If the kernel is differentiated, it is a pair of that
    and its tangents.
    """

    def __init__(
        self,
        kernel: Kernel,
        shared: SharedInputs,
        labels: LaneLabels,
        lanes: LaneState,
        placement: Placement,
    ) -> None:
        platform = placement.device.platform
        kernel = dataclasses.replace(kernel, for_gpu=placement.gpu)
        self.kernel = kernel
        self.labels = labels
        self.size = len(labels.path)
        self.placement = placement

        self._tiled: _Tiled  # `write` sets it
        self._advance = jitted(kernel, platform)
        self._compiled: Compiled | None = None  # for this batch's shapes
        # JAX runs a kernel on the device that holds any of its arguments.
        keys = jax.device_put(shared.keys, placement.device)
        self._shared = self._for_kernel(shared._replace(keys=keys))
        if kernel.for_gpu:
            self._tiling = gpu_tiling(kernel.structure, self.size, placement.most_lanes)
        else:
            self._tiling = cpu_tiling(kernel.structure, self.size, kernel.dispatched)
        if kernel.differentiated:
            self.write((lanes, self._zero_tangents(lanes)))
        else:
            self.write(lanes)
        self._tables = self._blank_tables()

    # The same paths, changed in one way. They share their random numbers with these.

    def with_kernel(self, kernel: Kernel, lanes: LaneState) -> "PathBatch":
        """Return the same paths and cells under another kernel."""
        return PathBatch(kernel, self._shared, self.labels, lanes, self.placement)

    def with_half_steps(self, kernel: Kernel | None = None) -> "PathBatch":
        """Return the same paths from here on, with every step taken as two halves."""
        settings = self._shared.settings._replace(halved=np.float64(1))
        shared = self._shared._replace(settings=settings)
        kernel = kernel or self.kernel
        return PathBatch(kernel, shared, self.labels, self.read(), self.placement)

    def with_parameter(
        self,
        name: str,
        value: LaneArray,
        kernel: Kernel,
        settings: Settings,
        lanes: LaneState,
    ) -> "PathBatch":
        """Return the same paths with another value of a parameter, or one for each."""
        shared = self._shared._replace(settings=settings)
        labels = self.labels
        if np.ndim(value):
            labels = labels._replace(swept={**labels.swept, name: value})
        else:
            shared = shared._replace(values={**shared.values, name: np.float64(value)})
        return PathBatch(kernel, shared, labels, lanes, self.placement)

    def subset(
        self, chosen: np.ndarray, kernel: Kernel, lanes: LaneState
    ) -> "PathBatch":
        """Return the lanes with these indices alone, under another kernel."""
        labels, lanes = jax.tree.map(lambda leaf: leaf[chosen], (self.labels, lanes))
        kernel = dataclasses.replace(kernel, reuses_noise=False)
        return PathBatch(kernel, self._shared, labels, lanes, self.placement)

    # Advancing in time.

    def start_compiling(self, chunk: Chunk) -> None:
        """Load or compile the kernel on another thread. `advance` waits for it."""
        self._advance.start_compiling(*self._arguments(chunk))

    def advance(self, chunk: Chunk) -> None:
        """Bring every unfinished lane to the end of the chunk."""
        while self._active:
            if self.placement.stop.is_set():
                raise Cancelled
            arguments = self._arguments(chunk)
            if self._compiled is None:
                self._compiled = self._advance.compiled_for(*arguments)
            state, self._tables = self._compiled(*arguments)
            self._tiled = self._tiled._replace(state=state)
            running, lags = self._progress(chunk)

            # An event-driven lane has no known number of steps left.
            steps_left = chunk.remaining if lags is None else np.inf
            if self._is_worth_compacting(running, steps_left):
                self._compact(running)

            # It may also need more events than one call allows.
            if not lags:
                return

    def finish(self, time_grid: TimeGrid) -> None:
        """Advance to the end of the time grid."""
        for chunk in time_grid.chunks():
            self.advance(chunk)

    def visit(self, time_grid: TimeGrid, times: np.ndarray) -> Iterator[int]:
        """Advance to the end, yielding the index of each of `times` on reaching it."""
        starts_at_zero = times[0] == 0
        index = 0
        for chunk in time_grid.chunks(times):
            # A first chunk that ends at 0 holds the events of time 0, so it goes first.
            if starts_at_zero and index == 0 and chunk.end > 0:
                yield index
                index += 1
            self.advance(chunk)
            if index < len(times) and chunk.end == times[index]:
                yield index
                index += 1
        if starts_at_zero and index == 0:
            yield index

    def tables(
        self, time_grid: TimeGrid, times: np.ndarray, with_rules: bool = False
    ) -> Iterator[np.ndarray]:
        """Yield the states (time, row, lane) at `times`, a few times at once.

        A lane that has failed is NaN. On an accelerator the tables stay there. Each is
        good only until the next is asked for. `with_rules` adds a row for each rule.
        """
        assert self._tables is not None
        slots = len(self._tables)
        rows = None if with_rules else len(self.kernel.structure.layout.rows)
        when_full = times[slots - 1 :: slots]
        pauses = np.append(when_full, times[-1])
        if times[0] == 0:
            time_grid = dataclasses.replace(time_grid, opening=True)

        done = 0
        for chunk in time_grid.chunks(pauses):
            slot = np.searchsorted(times, chunk.segments.stop) % slots
            segments = chunk.segments._replace(slot=slot.astype(np.int32))
            self.advance(chunk._replace(segments=segments))

            count = min(slots, len(times) - done)
            if chunk.end == times[done + count - 1]:
                yield self._view(self._tables)[:count, :rows, : self.size]
                done += count
                if done == len(times):
                    return

    # Reading and writing the lanes.

    def read(self) -> PyTree:
        """Return a copy of the state of every lane, on the host."""
        return self.read_part(lambda state: state)

    def read_part(self, part: Callable[[LaneState], PyTree]) -> PyTree:
        """Return a copy of part of the state of every lane, on the host."""
        return jax.tree.map(np.array, self._by_lane(part(self._tiled.state)))

    def observer_state(self) -> PyTree:
        """Return every lane's observer state. On a GPU it stays there.

        It is good until the next advance.
        """
        return self._by_lane(self._tiled.state.observer_state)

    def rule_states(self) -> list[RuleState]:
        """Return every lane's state in each rule. On a GPU they stay there."""
        return self._by_lane(self._tiled.state.drivers.rules)

    def write(self, state: PyTree) -> None:
        """Replace the state of every lane."""
        state, labels = jax.tree.map(self._padded, (state, self.labels))
        index = np.arange(self._tiling.lanes, dtype=np.int32)
        self._is_compacted = False
        self._load(
            jax.tree.map(self._tiling.to_tiles, _Tiled(state, labels, index)), self.size
        )

    # The kernel's inputs and outputs.

    def _zero_tangents(self, lanes: LaneState) -> list[np.ndarray]:
        """Return zeros (lane, parameter, ...) for each real-valued part of a lane."""
        leading = (self.size, len(self.kernel.differentiated))
        return [
            np.zeros(leading + leaf.shape[1:], leaf.dtype)
            for leaf in jax.tree.leaves(lanes)
            if leaf.dtype.kind == "f"
        ]

    def _blank_tables(self) -> Tables | None:
        """Return room for the states that the kernel records, if it records any."""
        kernel = self.kernel
        most_slots = kernel.integrator.most_recorded
        if kernel.differentiated or not kernel.observer.recorded or not most_slots:
            return None
        rows = len(kernel.structure.layout.rows) + len(kernel.structure.rules)
        shape = (rows, self._tiling.lanes)
        room = _MOST_RECORDED_ON_GPU if kernel.for_gpu else _MOST_RECORDED
        slots = np.clip(room // math.prod(shape), 1, most_slots)
        xp = jnp if kernel.for_gpu else np
        with jax.default_device(self.placement.device):
            blank = xp.zeros((slots, *shape), kernel.dtype)
        return self._for_kernel(blank)

    def _arguments(
        self, chunk: Chunk
    ) -> tuple[SharedInputs, LaneLabels, Segment, np.int32, TileOrder, KernelState]:
        return (
            self._shared,
            self._tiled.labels,
            chunk.segments,
            chunk.used,
            self._tile_order,
            KernelState(self._tiled.state, self._tables),
        )

    def _for_kernel(self, arrays: PyTree) -> PyTree:
        """Put arrays on a GPU. A CPU's kernel takes NumPy's sooner as they are."""
        if self.kernel.for_gpu:
            return jax.device_put(arrays, self.placement.device)
        return arrays

    def _view(self, arrays: PyTree) -> PyTree:
        """Return the device's arrays in the form in which they are handled."""
        if self.kernel.for_gpu:
            return arrays
        return jax.tree.map(np.asarray, arrays)

    def _call(self, function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
        """Return `function(kernel, *arrays)`, compiled if it runs on the device."""
        if self.kernel.for_gpu:
            return _compiled(function)(self.kernel, *arrays)
        return function(self.kernel, *self._view(arrays))

    def _progress(self, chunk: Chunk) -> tuple[int, bool | None]:
        """Return how many lanes still run, and whether any is behind the chunk's end.

        The second is None if this kernel's lanes never are.
        """
        lanes = _without_tangents(self.kernel, self._tiled.state)
        jax.block_until_ready(lanes.y[0])
        arrays = (lanes.observer_state, lanes.events, self._tiled.index)
        running, lags = self._call(_progress, *arrays, self.size, chunk.end)
        return int(running), None if lags is None else bool(lags)

    def _by_lane(self, tiled: PyTree) -> PyTree:
        """Return tiled arrays with the task's lanes first, in their own order."""
        if self._is_compacted:
            by_lane = self._call(_in_own_order, tiled, self._tiled.index)
            return jax.tree.map(lambda leaf: leaf[: self.size], by_lane)
        used = self._tiling.tiles_for(self.size)
        return jax.tree.map(
            lambda leaf: from_tiles(leaf[:used])[: self.size], self._view(tiled)
        )

    def _padded(self, leaf: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._tiling.lanes, *leaf.shape[1:]), leaf.dtype)
        padded[: self.size] = leaf
        # The last tile is filled up with a real lane, whose steps are well behaved.
        tile_end = self._tiling.tiles_for(self.size) * self._tiling.width
        padded[self.size : tile_end] = leaf[-1:]
        return padded

    def _load(self, tiled: _Tiled, active: int) -> None:
        """Take the lanes for the next call. The first `active` are to advance."""
        self._active = active
        used = self._tiling.tiles_for(active)
        order = np.arange(self._tiling.tiles, dtype=np.int32)
        if not self.kernel.for_gpu:
            # Tiles that hold the same paths run one after another, to share their
            # noise.
            order[:used] = np.argsort(tiled.labels.path[:used, 0], kind="stable")
        tile_order = TileOrder(np.int32(used), order)
        self._tiled, self._tile_order = self._for_kernel((tiled, tile_order))

    # Compaction.

    def _is_worth_compacting(self, running: int, steps_left: float) -> bool:
        """Whether dropping the finished lanes saves more than repacking costs."""
        if not running:
            return True
        finished = self._active - running
        # The first compaction ends the reuse of noise across cells, so it must save
        # more.
        loses_reuse = self.kernel.reuses_noise and not self._is_compacted
        least_share = 1 / 3 if loses_reuse else 1 / 8
        if finished < max(self._tiling.width, least_share * self._active):
            return False
        return finished * steps_left >= _COMPACTION_STEPS * self._tiling.lanes

    def _compact(self, running: int) -> None:
        if not running:
            self._active = 0
            return
        self._is_compacted = True
        self._load(self._call(_running_first, self._tiled, self.size), running)


# These take NumPy's arrays or JAX's.


@functools.cache
def _compiled(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.jit(function, static_argnums=0)


def _without_tangents(kernel: Kernel, state: PyTree) -> LaneState:
    return state[0] if kernel.differentiated else state


def _is_running(
    kernel: Kernel, observer_state: PyTree, index: LaneArray, size: int
) -> LaneArray:
    is_real = index < size
    finished = kernel.observer.finished(observer_state)
    return is_real if finished is None else is_real & ~finished


def _progress(
    kernel: Kernel,
    observer_state: PyTree,
    events: PyTree,
    index: LaneArray,
    size: int,
    end: float,
) -> tuple[LaneArray, LaneArray | None]:
    is_running = _is_running(kernel, observer_state, index, size)
    lagging = kernel.integrator.lagging(events, end)
    if lagging is None:
        return is_running.sum(), None
    return is_running.sum(), (lagging & is_running).any()


def _running_first(kernel: Kernel, tiled: _Tiled, size: int) -> _Tiled:
    """Move the lanes that still run to the front. The padding stays at the back."""
    xp = tiled.index.__array_namespace__()
    observer_state = _without_tangents(kernel, tiled.state).observer_state
    is_running = _is_running(kernel, observer_state, tiled.index, size)
    order = xp.argsort(~is_running.ravel(), stable=True)
    tiling = Tiling(*tiled.index.shape)
    return jax.tree.map(lambda leaf: tiling.to_tiles(from_tiles(leaf)[order]), tiled)


def _in_own_order(kernel: Kernel, tiled: PyTree, index: LaneArray) -> PyTree:
    xp = index.__array_namespace__()
    positions = xp.argsort(index.ravel(), stable=True)
    return jax.tree.map(lambda leaf: from_tiles(leaf)[positions], tiled)
