"""Each path's sample of the derivatives, by three estimators.

See Glasserman, "Monte Carlo Methods in Financial Engineering", chapter 7.
"""

import abc
import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from mpoxjax.core.groups import split_entry
from mpoxjax.core.support.arrays import Shape
from mpoxjax.ensemble.execution.job import Job
from mpoxjax.ensemble.execution.path_batch import PathBatch
from mpoxjax.ensemble.execution.task import Task
from mpoxjax.kernels.integrators.diffusion import JumpDiffusion
from mpoxjax.kernels.kernel import LaneState
from mpoxjax.kernels.score import RatesScored, Scored, ScoredState
from mpoxjax.kernels.tilt import TILT
from mpoxjax.study.gradients.controls import likelihood_ratio
from mpoxjax.study.gradients.request import Difference, Gradient

Quantities = Float[np.ndarray, "quantity lane"]
Samples = Float[np.ndarray, "parameter quantity lane"]
Scores = dict[str, Float[np.ndarray, "lane ..."]]

# The offsets, in steps, at which a difference runs the paths, and their weights.
_PLAIN = ((-1, 1), (-1 / 2, 1 / 2))
_CENTRAL = ((-2, -1, 1, 2), (1 / 12, -8 / 12, 8 / 12, -1 / 12))
_PLAIN_ONE_SIDED = ((0, 1), (-1, 1))
_ONE_SIDED = ((0, 1, 2, 3), (-11 / 6, 18 / 6, -9 / 6, 2 / 6))
# By how much the bound on the Hawkes baselines is raised, to hold in the other runs.
_BASELINE_MARGIN = 1.25


class Response(abc.ABC):
    """The quantities whose means are differentiated."""

    @abc.abstractmethod
    def quantities(self, job: Job, lanes: LaneState) -> Quantities:
        """Return them from the lanes at the horizon, with NaN for one that failed."""

    def change(self, job: Job, tangents: LaneState) -> Quantities:
        """Return their derivatives from those of the lanes, if they are smooth."""
        raise NotImplementedError

    def smoothed(self, job: Job, batch: PathBatch, lanes: LaneState) -> LaneState:
        """Return the lanes at time 0, changed to make the quantities vary smoothly."""
        return lanes


@dataclass(frozen=True)
class Sampler:
    """Runs a task's paths again from `start`, for their derivatives."""

    gradient: Gradient
    response: Response
    job: Job
    task: Task
    batch: PathBatch
    start: LaneState

    def samples(self, pathwise: Samples | None = None) -> Samples:
        """Return the samples of all the parameters. The pathwise ones may be given."""
        gradient = self.gradient
        by_name: dict[str, Quantities] = {}
        if gradient.pathwise:
            if pathwise is None:
                pathwise = self.pathwise(np.arange(self.task.lanes), gradient.pathwise)
            by_name.update(zip(gradient.pathwise, pathwise))
        if gradient.scored:
            by_name.update(zip(gradient.scored, self.likelihood_ratios()[1]))
        for name, difference in gradient.differenced:
            by_name[name] = self._difference(name, difference)
        return np.array([by_name[name] for name in gradient.computed])

    def pathwise(self, chosen: np.ndarray, parameters: tuple[str, ...]) -> Samples:
        """Differentiate the chosen lanes with their noise held fixed, in forward mode.

        The mean is the derivative of the mean if paths are continuous in the parameter.
        """
        job = self.job
        start = self.response.smoothed(job, self.batch, self.start)
        kernel = dataclasses.replace(self.batch.kernel, differentiated=parameters)
        if TILT in parameters:
            assert isinstance(kernel.integrator, JumpDiffusion)
            integrator = dataclasses.replace(kernel.integrator, tilts=True)
            kernel = dataclasses.replace(kernel, integrator=integrator)
        run = self.batch.subset(chosen, kernel, start)
        # Each parameter adds to a step's work, so a chunk must have fewer steps.
        steps = max(1, job.time_grid.steps_per_chunk // len(parameters))
        run.finish(dataclasses.replace(job.time_grid, steps_per_chunk=steps))
        end, tangents = run.read()

        def along(parameter: int) -> Quantities:
            # The kernel lists a tangent for each floating-point leaf, in order.
            remaining = (tangent[:, parameter] for tangent in tangents)
            change = jax.tree.map(
                lambda leaf: next(remaining) if leaf.dtype.kind == "f" else leaf, end
            )
            return self.response.change(job, change)

        quantities = self.response.quantities(job, end)
        samples = np.array([along(index) for index in range(len(parameters))])
        return np.where(np.isnan(quantities), np.nan, samples)

    def with_scores(
        self, observer: Scored, start: LaneState, shapes: Mapping[str, Shape]
    ) -> tuple[LaneState, Scores]:
        """Return the lanes at the horizon, and their scores of these shapes."""
        zeros = {
            name: np.zeros((self.task.lanes, *shape)) for name, shape in shapes.items()
        }
        run = self.batch.with_kernel(
            dataclasses.replace(self.batch.kernel, observer=observer),
            start._replace(observer_state=ScoredState(start.observer_state, zeros)),
        )
        run.finish(self.job.time_grid)
        end = run.read()
        observed, scores = end.observer_state
        return end._replace(observer_state=observed), scores

    @functools.cached_property
    def with_rate_scores(self) -> tuple[LaneState, Scores]:
        """The lanes at the horizon, and the scores of the arrays that are `scored`."""
        arrays = [split_entry(name)[0] for name in self.gradient.scored]
        shapes = {name: np.shape(self.job.shared.values[name]) for name in arrays}
        kernel = self.batch.kernel
        leaps = isinstance(kernel.integrator, JumpDiffusion)
        return self.with_scores(RatesScored(kernel.observer, leaps), self.start, shapes)

    def likelihood_ratios(self) -> tuple[Quantities, Samples]:
        """Return the quantities, and their samples in the scored parameters."""
        end, scores = self.with_rate_scores
        quantities = self.response.quantities(self.job, end)
        samples = []
        for name in self.gradient.scored:
            array, _ = split_entry(name)
            score = scores[array]
            if name != array:
                entry = self.job.layout.index(name, score.shape[1:])
                score = np.moveaxis(score, 0, -1)[entry]
            samples.append(likelihood_ratio(self.task, quantities, score))
        return quantities, np.array(samples)

    def _difference(self, name: str, difference: Difference) -> Quantities:
        """Run the paths at other values of the parameter, on the same noise."""
        value = {**self.job.shared.values, **self.batch.labels.swept}[name]
        step = difference.step(value)
        reach = difference.reach(value)
        goes_up = value - reach < difference.low
        goes_down = value + reach > difference.high
        is_one_sided = goes_up | goes_down
        step = np.where(goes_down & ~goes_up, -step, step)

        central = _CENTRAL if difference.extrapolated else _PLAIN
        one_sided = _ONE_SIDED if difference.extrapolated else _PLAIN_ONE_SIDED
        terms = []
        for both, single in zip(zip(*central), zip(*one_sided)):
            offset = np.where(is_one_sided, single[0], both[0])
            weight = np.where(is_one_sided, single[1], both[1])
            quantities = self._run_at(name, value + offset * step, difference)
            terms.append((weight, quantities))

        # Measuring from one of the runs keeps a path that does not change at exactly 0.
        _, first = terms[0]
        return sum(weight * (quantities - first) for weight, quantities in terms) / step

    def _run_at(
        self, name: str, value: np.ndarray, difference: Difference
    ) -> Quantities:
        job = self.job
        kernel = self.batch.kernel
        time_grid = job.time_grid
        start = self.response.smoothed(job, self.batch, self.start)
        if difference.moves_times and not kernel.integrator.per_path_times:
            # The time grid must stay, or the paths would take other random numbers.
            integrator = kernel.integrator.with_per_path_times()
            kernel = dataclasses.replace(kernel, integrator=integrator)
            start = start._replace(events=integrator.initial_events(self.task.lanes))
            opening = bool(kernel.structure.scheduled_events)
            time_grid = dataclasses.replace(time_grid, opening=opening)

        settings = job.shared.settings
        rise = _BASELINE_MARGIN * settings.baseline_rise
        settings = settings._replace(baseline_rise=np.float64(rise))
        run = self.batch.with_parameter(name, value, kernel, settings, start)
        run.finish(time_grid)
        return self.response.quantities(job, run.read())
