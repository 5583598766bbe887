"""Exact binomial and Poisson numbers, for whole arrays at once.

A small mean is drawn by inversion. A larger one is drawn by transformed rejection
(Hörmann, "The generation of binomial random variates"). Its probabilities are in the
saddle-point form, which keeps its digits however large the counts are (Loader, "Fast
and accurate computation of binomial probabilities").
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mpoxjax.core.support.arrays import Counts, Shape
from mpoxjax.kernels.backends.branching import only_if
from mpoxjax.kernels.backends.cpu import fusion_barrier
from mpoxjax.kernels.backends.elementary import at_most, exp, log32, polynomial
from mpoxjax.kernels.backends.lanewise import with_lanes_last
from mpoxjax.kernels.rng.threefry import PAIR_BITS, Words, threefry, uniform, words

# Above this mean, rejection is quicker than inversion.
_LARGEST_INVERTED_MEAN = 30
# The terms that inversion sums between two checks of whether every entry is done.
_TERMS_PER_CHECK = 8
# Inversion stops at a smaller term, in case rounding has left the sum short of 1.
_NEGLIGIBLE_PROBABILITY = 1e-20
# With this many trials, a binomial number is a Poisson one to within rounding.
POISSON_TRIALS = 2.0**80
# Marks an entry that rejection has still to fill.
_UNDRAWN = -1
# Each site has room for this many values of `RandomState.base`.
_BASES_PER_SITE = 4

# The series of artanh(s) / s, and of (artanh(s) - s) / s^3, in powers of s^2.
_ARTANH_SERIES = [1 / (2 * k + 1) for k in range(15)]
_ARTANH_REMAINDER_SERIES = [1 / (2 * k + 3) for k in range(12)]

Sites = Array | int
# Gives two random words for each entry, from the number of an attempt.
_RandomWords = Callable[[Array], tuple[Words, Words]]


class GeneratorInputs(NamedTuple):
    """The key and the counter words from which Threefry makes each entry's numbers."""

    key_high: Array
    key_low: Array
    path: Array
    counter: Array

    def sites_later(self, sites: Sites) -> "GeneratorInputs":
        """Return the inputs of the same entries at a later site."""
        offset = jnp.asarray(_BASES_PER_SITE * sites).astype(jnp.uint32)
        return self._replace(key_low=self.key_low + offset)


class RandomState(NamedTuple):
    """One path's random numbers for one step or event.

    A `site` numbers a use of randomness within the step, such as one flow. Different
    sites get independent numbers, and the same site always gets the same ones.
    """

    key: Words
    path: Array
    draw: Array  # the number of the step or event
    base: Array | int = 0  # from 0 to 3, for uses that have the same draw and site

    def binomial(self, site: Sites, n: Counts, p: Counts) -> Counts:
        """Draw the successes in `n` trials of probability `p`."""
        n, p = jnp.broadcast_arrays(n, p)
        inputs = self.generator_inputs(site, n.shape)
        return with_lanes_last(binomial)(inputs, n, p)

    def poisson(self, site: Sites, mean: Counts) -> Counts:
        """Draw Poisson numbers, as the limit of binomial ones."""
        trials = jnp.full_like(mean, POISSON_TRIALS)
        return self.binomial(site, trials, mean / POISSON_TRIALS)

    def rounded(self, site: Sites, counts: Counts) -> Counts:
        """Round up or down at random, so that the mean is kept."""
        lower = jnp.floor(counts)
        rounds_up = self.uniform(site, counts.shape, counts.dtype) < counts - lower
        return lower + rounds_up

    def uniform(self, site: Sites, shape: Shape, dtype: DTypeLike = float) -> Array:
        """Draw uniform numbers between 0 and 1."""
        inputs = self.generator_inputs(site, shape)
        key = (inputs.key_high, inputs.key_low)
        word, _ = threefry(key, inputs.counter, inputs.path)
        return uniform(word, dtype)

    def generator_inputs(self, site: Sites, shape: Shape) -> GeneratorInputs:
        """Give each entry of an array, at each site, a key of its own."""
        entries = np.arange(math.prod(shape)).reshape(shape)
        offset = _BASES_PER_SITE * site + self.base
        key_low = self.key[1] + jnp.asarray(offset).astype(jnp.uint32)
        key_high = self.key[0] + entries.astype(np.uint32)
        # The low bits are left for counting the attempts of a sampler.
        counter = self.draw.astype(jnp.uint32) << PAIR_BITS
        return GeneratorInputs(key_high, key_low, self.path, counter)


def binomial(inputs: GeneratorInputs, n: Array, p: Array) -> Array:
    """Draw binomial numbers. They are NaN unless n >= 0 and p is in [0, 1]."""
    key_high, key_low, path, counter, n, p = jnp.broadcast_arrays(*inputs, n, p)

    def random_words(attempt: Array) -> tuple[Words, Words]:
        return words((key_high, key_low), path, counter + attempt.astype(jnp.uint32))

    def checked_parameters() -> tuple[Array, Array]:
        valid = (n >= 0) & (n <= POISSON_TRIALS) & (p >= 0) & (p <= 1)
        trials = jnp.where(valid, n, jnp.nan)
        # Both samplers need p <= 1/2, so above that they count the failures.
        smaller = jnp.where(p > 0.5, 1 - p, p)
        return trials, jnp.where(valid, smaller, 0)

    trials, chance = fusion_barrier(checked_parameters)
    mean = trials * chance
    is_large = mean > _LARGEST_INVERTED_MEAN

    def draw_small(zero: Array, _: Array) -> Array:
        small_trials = jnp.where(is_large, 0, trials)
        return _by_inversion(small_trials, chance + zero, *random_words(zero))

    def draw_large(zero: Array, count: Array) -> Array:
        rejection = _Rejection(trials, chance + zero, random_words)
        first_attempt = zero + 1  # inversion has used the words of attempt 0
        return rejection.fill(jnp.where(is_large, _UNDRAWN, count), first_attempt)

    # Each sampler runs only if some entry needs it.
    is_small = (mean > 0) & ~is_large
    count = only_if(is_small.any(), draw_small, jnp.zeros_like(n))
    count = only_if(is_large.any(), draw_large, count)
    # The subtraction also passes on the NaN of an invalid entry.
    return jnp.where((p > 0.5) | jnp.isnan(trials), trials - count, count)


class _Search(NamedTuple):
    """The state of the sequential search that inverts a distribution function."""

    k: Array | float  # the next count to try
    # What is left of the uniform number after the probabilities of the smaller counts.
    # Once that is used up, this holds minus the result instead.
    remainder: Array
    probability: Array  # of k


def _by_inversion(n: Array, p: Array, first_word: Words, second_word: Words) -> Array:
    """Draw binomial numbers by summing P(0), P(1), ... until they pass a uniform."""

    def probability_of_zero() -> Array:
        # This is (1 - p)^n. Here ln(1 - p) is -2 artanh(s), and s is at most 1/3.
        s = p / (2 - p)
        return exp(-2 * n * s * polynomial(s * s, _ARTANH_SERIES))

    odds = p / (1 - p)
    scaled_odds = (n + 1) * odds

    def search_further(search: _Search) -> _Search:
        k, remainder, probability = search
        count = k
        for offset in range(1, _TERMS_PER_CHECK + 1):
            remainder = remainder - probability
            count = jnp.where(remainder > 0, k + offset, count)
            # P(j) / P(j - 1) = odds (n + 1 - j) / j
            ratio = scaled_odds * (1 / (k + offset)) - odds
            probability = probability * ratio

        next_k = k + _TERMS_PER_CHECK
        was_searching = search.remainder > 0
        goes_on = (remainder > 0) & (probability > _NEGLIGIBLE_PROBABILITY)
        remainder = jnp.where(goes_on, remainder, -count)
        remainder = jnp.where(was_searching, remainder, search.remainder)
        return _Search(next_k, remainder, probability)

    def any_searching(search: _Search) -> Array:
        return (search.remainder > 0).any()

    # The second word fills in the steps of the first, so that rare counts can occur.
    coarse = uniform(first_word, n.dtype)
    fine = (uniform(second_word, n.dtype) - 0.5) * 2.0**-31
    start = _Search(0.0, coarse + fine, fusion_barrier(probability_of_zero))

    # The first turn is outside the loop, where its divisors are constants.
    search = lax.while_loop(any_searching, search_further, search_further(start))
    return at_most(jnp.abs(search.remainder), n)


def _deviance(x: Array, gap: Array) -> Array:
    """Return x ln(x / mean) - gap, plus the error of Stirling's formula at x.

    `gap` is x - mean. Loader's series for the first part has no cancellation. With a
    mean of 30 or more, it falls short only where the probability is under 1e-7.
    """
    v = gap / (2 * x - gap)
    inverse = 1 / x
    leading = gap * v
    higher = 2 * (x * v) * (v * v) * polynomial(v * v, _ARTANH_REMAINDER_SERIES)
    deviance = leading + higher
    stirling_error = inverse * (1 / 12 - inverse * inverse * (1 / 360))
    return deviance + stirling_error


class _Rejection:
    """Hörmann's algorithm BTRS. The names a, b and alpha are those of his paper."""

    def __init__(self, n: Array, p: Array, random_words: _RandomWords) -> None:
        self.n = n
        self.p = p
        self.random_words = random_words
        # This keeps the product under the logarithm within the range of float32.
        self.normaliser = (1 / ((n + 2) * (n + 2) * p)).astype(jnp.float32)
        deviation = jnp.sqrt(n * p * (1 - p))
        self.inverse_deviation = 1 / deviation
        self.b = 1.15 + 2.53 * deviation
        self.a = -0.0873 + 0.0248 * self.b + 0.01 * p
        self.log_bound = fusion_barrier(self._log_bound_at_mode)

    def fill(self, count: Array, first_attempt: Array) -> Array:
        """Fill the entries of `count` that are `_UNDRAWN`, an attempt at a time."""

        def try_once(state: tuple[Array, Array]) -> tuple[Array, Array]:
            attempt, count = state
            k, accepted = self._candidate(attempt)
            return attempt + 1, jnp.where((count < 0) & accepted, k, count)

        def any_undrawn(state: tuple[Array, Array]) -> Array:
            _, count = state
            return (count < 0).any()

        _, count = lax.while_loop(any_undrawn, try_once, (first_attempt, count))
        return count

    def _candidate(self, attempt: Array) -> tuple[Array, Array]:
        """Return an attempt's candidate k, and whether it is accepted."""
        n, p, a, b = self.n, self.p, self.a, self.b
        first_word, second_word = self.random_words(attempt)

        # The candidate is a transform of the uniform number u.
        u = uniform(first_word, n.dtype) - 0.5
        pole = fusion_barrier(lambda: 1 / (0.5 - jnp.abs(u)))
        k = fusion_barrier(lambda: jnp.floor((2 * a * pole + b) * u + (n * p + 0.5)))

        # It is accepted if v alpha P(mode) <= slope P(k), for a second uniform v and
        # the slope of the transform.
        slope = (a * pole * pole + b) * self.inverse_deviation
        scale = slope.astype(jnp.float32) / uniform(second_word, jnp.float32)
        scale = at_most(scale, 1e15)  # its square must fit in float32
        in_range = (k >= 0) & (k <= n)
        return k, in_range & (self.log_bound <= self._log_scaled_probability(k, scale))

    def _log_bound_at_mode(self) -> Array:
        mode = jnp.floor((self.n + 1) * self.p)
        alpha = 2.83 + 5.1 / self.b  # in standard deviations
        return self._log_scaled_probability(mode, alpha.astype(jnp.float32))

    def _log_scaled_probability(self, k: Array, scale: Array) -> Array:
        """Return ln(scale * P(k)), up to a constant."""

        def in_float32() -> list[Array]:
            # Stirling's formula is applied to k! and (n - k)! as gamma functions of the
            # first two. In float32 the rest runs on twice as many lanes at once.
            mean = (self.n + 2) * self.p
            inputs = (k + 1, self.n - k + 1, k + 1 - mean)
            return [value.astype(jnp.float32) for value in inputs]

        successes, failures, gap = fusion_barrier(in_float32)

        def logarithm() -> Array:
            squared_factor = successes * (failures * self.normaliser) * scale * scale
            log_factor = log32(squared_factor) / 2
            return log_factor - _deviance(successes, gap) - _deviance(failures, -gap)

        return fusion_barrier(logarithm)
