"""The bootstrap particle filter, as one compiled function.

See Gordon, Salmond and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian state
estimation". The particles are the lanes of an ensemble's kernel. At each stop, which is
the time of a row of data, they are weighted by that row and resampled.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from mpoxjax.core.groups import split_entry
from mpoxjax.core.observations import Observation
from mpoxjax.core.support.arrays import Numbers, Scalar, State, Values, total
from mpoxjax.core.support.devices import default_platform
from mpoxjax.ensemble.execution.lanes import initial_lanes
from mpoxjax.ensemble.execution.tiles import Tiling, from_tiles
from mpoxjax.inference.likelihoods.resampling import resample
from mpoxjax.inference.reports import Reports, log_probability
from mpoxjax.inference.transform import EDGE, ParameterTransform
from mpoxjax.kernels.backends.cpu import (
    as_one_function,
    options_for_many_operations,
    tuned_for,
)
from mpoxjax.kernels.backends.gpu import uses_gpu_kernels
from mpoxjax.kernels.integrators.drivers import driven
from mpoxjax.kernels.kernel import (
    Kernel,
    KernelState,
    LaneLabels,
    LaneState,
    Segment,
    SharedInputs,
    TileOrder,
)
from mpoxjax.kernels.observers import FirstPassage, Observer, Piece, Survival
from mpoxjax.kernels.rng.discrete import RandomState
from mpoxjax.kernels.rng.threefry import Stream, normals, stream_keys, threefry, uniform
from mpoxjax.kernels.settings import Settings
from mpoxjax.kernels.store import StoredFunction
from mpoxjax.system.equations import Equations
from mpoxjax.system.system import System


class FilterInputs(NamedTuple):
    """The run-time numbers of a filter. `stops` to `used` have a row for each stop."""

    values: Values
    initial: Values
    settings: Settings
    stops: np.ndarray
    counts: np.ndarray
    chunks: Segment  # the steps that lead to each stop
    used: np.ndarray  # how many segments of each chunk are real
    changes: Values | None = None  # to parameters, after the last count


class RandomWalk(NamedTuple):
    """For iterated filtering: each particle's own parameters, and how far they walk."""

    logits: Array | np.ndarray  # (particle, parameter)
    transform: ParameterTransform
    spread: Numbers  # the standard deviation of a logit's walk, over the whole run


class Filtered(NamedTuple):
    """The result of one filter."""

    terms: Array  # of the log-likelihood, by stop
    effective_size: Array  # by stop
    failed: Array  # the number of particles that diverged
    logits: Array | None  # of each particle's parameters, after a random walk
    laws: list[Observation]  # for a forecast, with fields (stop, kept particle)
    ended: Array | None  # for a forecast: when each particle's infection ended


@dataclass(frozen=True)
class ExtinctionTime(Observer):
    """Records when the infection ended. Unlike `FirstPassage`, the path goes on."""

    def update(
        self,
        observer_state: Survival,
        equations: Equations,
        piece: Piece,
        settings: Settings,
    ) -> Survival:
        return FirstPassage().update(observer_state, equations, piece, settings)


@dataclass(frozen=True)
class ParticleFilter:
    """All that is fixed when a filter is compiled."""

    kernel: Kernel
    reports: Reports
    names: tuple[str, ...]  # of the parameters that each run is given
    tiling: Tiling
    kept: int = 0  # particles whose distributions of reports a forecast wants
    timing: tuple[str, ...] = ()  # the names that move a switch or a scheduled event

    @property
    def particles(self) -> int:
        return self.tiling.lanes

    def for_platform(self, platform: str) -> "ParticleFilter":
        """Return the filter in the shape that suits it. The numbers are the same."""
        if not uses_gpu_kernels(platform):
            return self
        kernel = self.kernel
        return dataclasses.replace(
            self, kernel=kernel, tiling=Tiling(1, self.particles)
        )

    def __call__(
        self, inputs: FilterInputs, key: Array, parameters: Array | RandomWalk
    ) -> Filtered:
        """Filter the data, with a value for each of `names` or with a random walk."""
        return _FilterRun(self, inputs, key, parameters).run()


def run_filter(
    particle_filter: ParticleFilter,
    inputs: FilterInputs,
    key_and_parameters: tuple[np.ndarray, np.ndarray | RandomWalk],
) -> Filtered:
    """Run one filter on this thread's device."""
    platform = default_platform()
    compiled = compiled_filter(particle_filter.for_platform(platform), platform)
    return compiled(inputs, *key_and_parameters)


@functools.lru_cache(maxsize=32)
def compiled_filter(particle_filter: ParticleFilter, platform: str) -> StoredFunction:
    def run(*arguments: PyTree) -> Filtered:
        return particle_filter(*arguments)

    tuned = tuned_for(platform, run, one_function=False)
    # A forecast's filter returns equinox modules, whose structure cannot be pickled.
    made_from = None if particle_filter.kept else particle_filter
    return StoredFunction(tuned, made_from, options_for_many_operations(platform))


class _Particles(NamedTuple):
    lanes: LaneState  # in tiles
    logits: Array | None  # (particle, parameter), if the parameters walk


class _Stop(NamedTuple):
    """One row of the inputs."""

    number: Array
    time: Scalar
    counts: Array
    chunk: Segment
    used: Array


class _Weighted(NamedTuple):
    log_weight: Array
    failed: Array
    laws: list[Observation]


class _FilterRun:
    """One pass of a filter through the data. It exists only while JAX traces it."""

    def __init__(
        self,
        particle_filter: ParticleFilter,
        inputs: FilterInputs,
        key: Array,
        parameters: Array | RandomWalk,
    ) -> None:
        self.filter = particle_filter
        self.kernel = particle_filter.kernel
        self.structure = particle_filter.kernel.structure
        self.inputs = inputs
        self.keys = stream_keys(key)
        self.path = jnp.arange(particle_filter.particles, dtype=jnp.uint32)

        names = particle_filter.names
        self.system = System(self.structure, inputs.values, inputs.initial)
        self.walk = None
        if isinstance(parameters, RandomWalk):
            self.walk = parameters
        else:
            self.system = self.system.with_values(dict(zip(names, parameters)))

        compartments = self.structure.compartments
        self.is_count = np.array(
            [split_entry(name)[0] in compartments for name in names], bool
        )
        # A time that moved during a run could be passed twice, or never. So, like an
        # initial count, it walks only at the start.
        is_time = np.array([name in particle_filter.timing for name in names], bool)
        self.walks_at_start = self.is_count | is_time

        is_empty = jnp.isnan(inputs.counts).all(axis=1)
        self.end_of_data = jnp.where(is_empty, 0, inputs.stops).max()

    def run(self) -> Filtered:
        inputs = self.inputs
        numbers = jnp.arange(len(inputs.stops), dtype=jnp.int32)
        stops: PyTree = (
            numbers,
            inputs.stops,
            inputs.counts,
            inputs.chunks,
            inputs.used,
        )
        particles, by_stop = lax.scan(self._step, self._start(), _Stop(*stops))

        ended = None
        if self.filter.kept:
            has_data = inputs.stops[-1] <= self.end_of_data
            ended = self._extinction_times(particles.lanes, has_data).ravel()
        return by_stop._replace(
            failed=by_stop.failed.sum(), logits=particles.logits, ended=ended
        )

    def _step(self, particles: _Particles, stop: _Stop) -> tuple[_Particles, Filtered]:
        """Advance the particles to a stop, weight them, and resample them."""
        lanes, logits = particles
        share_of_walk = 1 / len(self.inputs.stops)
        logits = self._walked(
            logits, stop.number + 1, ~self.walks_at_start, share_of_walk
        )
        labels = LaneLabels(self.path, self._values(logits, ~self.is_count))
        labels = self._to_tiles(labels)

        shared = SharedInputs(self.keys, self.system.values, self.inputs.settings)
        if self.filter.kept:
            lanes = self._restart_observer(lanes, labels, stop)
        if self.inputs.changes:
            shared, lanes = self._apply_changes(
                self.inputs.changes, shared, lanes, stop
            )
        lanes = self._advance(shared, labels, lanes, stop)

        weighted = self._weigh(shared.values, labels, lanes, stop)
        # The counter that is used here belongs to no particle.
        offset = self._uniform(Stream.RESAMPLING, stop, ~self.path[0])
        term, effective_size, parents = resample(weighted.log_weight, offset)

        if logits is not None:
            logits = logits[parents]
        filtered = Filtered(
            terms=term,
            effective_size=effective_size,
            failed=weighted.failed.sum(),
            logits=None,
            laws=self._kept_laws(weighted.laws, parents),
            ended=None,
        )
        return _Particles(self._children(lanes, parents), logits), filtered

    def _start(self) -> _Particles:
        logits = None
        if self.walk is not None:
            logits = jnp.asarray(self.walk.logits)
        logits = self._walked(logits, jnp.int32(0), self.walks_at_start, 1.0)

        counts = self._values(logits, self.is_count)
        y = jax.vmap(self._initial_counts)(counts, self.path)
        observer_state = None
        if self.filter.kept:
            observer_state = Survival(*jnp.zeros((3, self.filter.particles)))
        lanes = initial_lanes(self.kernel, y, observer_state)
        return _Particles(self._to_tiles(lanes), logits)

    def _initial_counts(self, estimated: Values, path: Array) -> State:
        """Return one particle's counts. An integer method rounds them at random."""
        counts = self.system.with_values(estimated).counts
        y = tuple(jnp.asarray(count, float) for count in counts)
        if not self.kernel.integrator.integer_valued:
            return y
        no_draws = jnp.zeros((), jnp.uint32)
        random_state = RandomState(self.keys[:, Stream.DRAWS], path, no_draws)
        return tuple(random_state.rounded(i, count) for i, count in enumerate(y))

    def _advance(
        self, shared: SharedInputs, labels: LaneLabels, lanes: LaneState, stop: _Stop
    ) -> LaneState:
        tiles = self.filter.tiling.tiles
        every_tile = TileOrder(jnp.int32(tiles), jnp.arange(tiles, dtype=jnp.int32))
        arguments = (shared, labels, stop.chunk, stop.used, every_tile)

        def call_kernel(lanes: LaneState) -> LaneState:
            state = KernelState(lanes, None)
            return as_one_function(self.kernel.advance, *arguments, state).state

        def lagging(lanes: LaneState) -> PyTree:
            return self.kernel.integrator.lagging(lanes.events, stop.time)

        if lagging(lanes) is None:
            return call_kernel(lanes)

        # An event-driven method may need several calls. The first is inside the loop
        # too, so that the kernel is compiled once.
        def needs_call(carry: tuple[bool, LaneState]) -> Array:
            is_first, lanes = carry
            return is_first | lagging(lanes).any()

        def call_again(carry: tuple[bool, LaneState]) -> tuple[bool, LaneState]:
            _, lanes = carry
            return False, call_kernel(lanes)

        _, lanes = lax.while_loop(needs_call, call_again, (True, lanes))
        return lanes

    def _weigh(
        self, values: Values, labels: LaneLabels, lanes: LaneState, stop: _Stop
    ) -> _Weighted:
        """Return, by particle, the probability of the stop's counts."""
        no_noise: PyTree = [0.0] * len(self.structure.reverting)

        def weigh_one(swept: Values, lane: LaneState) -> _Weighted:
            system = System(self.structure, {**values, **swept})
            system, _ = driven(system, lane.drivers, stop.time, stop.time, no_noise)
            laws = self.filter.reports.laws(system, stop.time, lane.y)
            is_finite = jnp.isfinite(sum(map(total, lane.y)))
            log_weight = log_probability(laws, stop.counts)
            log_weight = jnp.where(is_finite, log_weight, -jnp.inf)
            return _Weighted(log_weight, ~is_finite, laws)

        weigh_tile = jax.vmap(weigh_one, in_axes=-1, out_axes=-1)
        return jax.tree.map(from_tiles, jax.vmap(weigh_tile)(labels.swept, lanes))

    def _children(self, lanes: LaneState, parents: Array) -> LaneState:
        """Copy the parents. A copy counts its incidence afresh."""
        chosen = jax.tree.map(lambda leaf: from_tiles(leaf)[parents], lanes)
        children = self._to_tiles(chosen)

        first_counter = self.structure.first_counter
        counters = map(jnp.zeros_like, children.y[first_counter:])
        y = (*children.y[:first_counter], *counters)

        events = children.events
        if events:
            # It goes on with its own lane's random numbers, and not with its parent's.
            events = events._replace(draws=lanes.events.draws)
        return children._replace(y=y, events=events)

    def _to_tiles(self, by_particle: PyTree) -> PyTree:
        tiling = self.filter.tiling
        return jax.tree.map(
            lambda leaf: tiling.to_tiles(jnp.asarray(leaf)), by_particle
        )

    def _uniform(self, stream: Stream, stop: _Stop, counter: Array) -> Array:
        bits, _ = threefry(
            self.keys[:, stream], stop.number.astype(jnp.uint32), counter
        )
        return uniform(bits, float)

    # Iterated filtering.

    def _walked(
        self, logits: Array | None, number: Array, is_moving: np.ndarray, share: float
    ) -> Array | None:
        """Take a step of the random walk, which has this share of its variance."""
        if self.walk is None or logits is None:
            return None
        shapes = [()] * len(self.filter.names)
        draws = normals(self.keys[:, Stream.RESAMPLING], self.path, number + 1, shapes)
        deviation = self.walk.spread * share**0.5 * is_moving[None]
        return jnp.clip(logits + deviation * jnp.stack(draws, axis=1), -EDGE, EDGE)

    def _values(self, logits: Array | None, is_wanted: np.ndarray) -> dict[str, Array]:
        """Return some of the parameters that walk, by name and particle."""
        if self.walk is None or logits is None:
            return {}
        columns = self.walk.transform.from_unit_cube(jax.nn.sigmoid(logits)).T
        return {
            name: column
            for name, column, wanted in zip(self.filter.names, columns, is_wanted)
            if wanted
        }

    # Forecasts.

    def _kept_laws(self, laws: list[Observation], parents: Array) -> list[Observation]:
        kept = self.filter.kept
        if not kept:
            return []
        evenly_spaced = parents[:: self.filter.particles // kept][:kept]
        return jax.tree.map(lambda field: field[evenly_spaced], laws)

    def _restart_observer(
        self, lanes: LaneState, labels: LaneLabels, stop: _Stop
    ) -> LaneState:
        """Copies of one parent must not cross the threshold together between steps."""
        previous_time = self.inputs.stops[jnp.maximum(stop.number - 1, 0)]
        time = self._extinction_times(lanes, previous_time <= self.end_of_data)
        floor = self._uniform(Stream.CROSSING, stop, labels.path)
        return lanes._replace(observer_state=Survival(jnp.ones_like(time), floor, time))

    def _extinction_times(self, lanes: LaneState, has_data: Array) -> Array:
        """An infection that is present while there are data has not ended before."""
        tiles, width = self.filter.tiling
        infected = sum(
            lanes.y[index].reshape(tiles, -1, width).sum(axis=1)
            for index in self.structure.indices(self.structure.cases)
        )
        is_present = has_data & (infected >= self.inputs.settings.threshold)
        return jnp.where(is_present, jnp.inf, lanes.observer_state.time)

    def _apply_changes(
        self, changes: Values, shared: SharedInputs, lanes: LaneState, stop: _Stop
    ) -> tuple[SharedInputs, LaneState]:
        """Change the parameters, if the stop is after the data."""
        in_force = stop.time > self.end_of_data
        changed = self.system.with_values(changes).values
        values = {
            name: jnp.where(in_force, changed[name], value)
            for name, value in self.system.values.items()
        }
        # An event that was drawn before the change must not reach past it.
        settings = shared.settings._replace(change_time=self.end_of_data)

        applied_until = lanes.drivers.applied_until
        if applied_until is not None:
            # A scheduled event that the change moves into the past is not made late.
            later = jnp.maximum(applied_until, self.end_of_data)
            applied_until = jnp.where(in_force, later, applied_until)
            drivers = lanes.drivers._replace(applied_until=applied_until)
            lanes = lanes._replace(drivers=drivers)
        return shared._replace(values=values, settings=settings), lanes
