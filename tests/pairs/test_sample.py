"""A seeded sample of the matrix. `python -m pairs` runs all of it."""

import random

import pytest

import mpoxjax as mx
from pairs.matrix import CELLS, COLUMNS, METHODS, VERBS, judge, refusals

WITHOUT_A_MODEL = {"hawkes", "parameter", "preset", "read_cases"}

# The solvers of the verbs, and the integer methods, are the slowest to compile.
QUICK = [
    (feature, column)
    for feature, column in CELLS
    if column in COLUMNS and column not in (*VERBS, *METHODS)
]


def sample(cells, seed, count):
    return sorted(random.Random(seed).sample(cells, count), key=cells.index)


@pytest.mark.parametrize(("feature", "column"), sample(QUICK, seed=0, count=4))
def test_a_few_cells(feature, column):
    judge(feature, column)


@pytest.mark.slow
@pytest.mark.parametrize(("feature", "column"), sample(CELLS, seed=1, count=8))
def test_more_cells(feature, column):
    judge(feature, column)


def test_the_manual_lists_only_cells_of_the_matrix():
    assert refusals()
    assert refusals().keys() <= set(CELLS)


def test_every_verb_has_a_column():
    functions = {name for name in mx.__all__ if name.islower()} - {"models", "plot"}
    assert functions - WITHOUT_A_MODEL <= set(COLUMNS)
