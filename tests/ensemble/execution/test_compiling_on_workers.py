"""A worker compiles a function once, however often it is sent."""

import jax
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from fitted_models import Arrivals

import mpoxjax as mx
from mpoxjax.ensemble.execution.resources import CompiledOnce, Resources

SCENARIO = mx.Scenario(Arrivals(10.0), {"I": 0}, 8, dt=1)
COUNTS = pd.DataFrame({"cases": [9, 14, 7, 11, 10]}, index=range(1, 6))
RATES = {"rate": [5, 10]}


@pytest.fixture(scope="module")
def client():
    """Its worker is in this process, where its compilations can be counted."""
    with Client(
        processes=False,
        n_workers=1,
        threads_per_worker=2,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        set_as_default=False,
    ) as connected:
        yield connected


def test_copies_share_one_compilation_and_other_functions_do_not(client, compilations):
    def times(factor):
        return CompiledOnce(jax.jit, lambda x: factor * x)

    double, triple = times(2), times(3)
    on_worker = Resources(client=client).map
    with compilations() as compiled:
        for shift in range(3):
            results = on_worker(lambda x, shift=shift: double(x + shift), [1.0, 2.0])
            assert results == [2 + 2 * shift, 4 + 2 * shift]
        assert on_worker(triple, [1.0]) == [3]
    assert len(compiled) == 2


def distance_from_seven(scenario):
    return (scenario.model.rate - 7) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        lambda **where: mx.optimize(
            SCENARIO, {"rate": (1, 20)}, minimize=distance_from_seven, starts=1, **where
        ),
        lambda **where: mx.simulate(SCENARIO, method="ssa", paths=9000, **where),
        lambda **where: mx.likelihood(SCENARIO, COUNTS, grid=RATES, **where),
        lambda **where: mx.likelihood(SCENARIO, COUNTS, method="leap", **where),
    ],
    ids=["optimize", "simulate", "likelihood", "filter"],
)
def test_a_cluster_adds_no_compilation(client, compilations, study):
    study()
    with compilations() as alone:
        expected = study()
    with compilations() as on_cluster:
        result = study(client=client)
    assert len(on_cluster) == len(alone)
    xr.testing.assert_identical(result, expected)
