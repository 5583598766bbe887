"""The sensitivity of a quantity to each parameter."""

import numpy as np
import pandas as pd

from mpoxjax.core.errors import warn
from mpoxjax.core.model import Model
from mpoxjax.core.scenario import Scenario
from mpoxjax.study.indices import NO_DERIVATIVE, indices
from mpoxjax.study.quantities import QuantityLike, read_quantity
from mpoxjax.study.results import in_float64, table


@in_float64
def sensitivity(quantity: QuantityLike, model: Model | Scenario) -> pd.DataFrame:
    """A row for each parameter: its `value`, the `derivative` of the quantity, and the `index`.

    The index is the relative change of the quantity for a relative change of the parameter. `quantity` is a function
    from `model`, which may be a scenario, to a scalar, or the name of one. The quantity's value is in `attrs`.
    """
    measure = read_quantity(quantity, model)
    (value,), (derivative,) = measure.over({}, gradient=True)  # type: ignore[misc]
    parameters = measure.system.scalars
    if np.isnan(derivative).any():
        warn(NO_DERIVATIVE.format(name=measure.name, where="here"))
    numbers = np.array(list(parameters.values()))
    columns = {"value": numbers, "derivative": derivative + 0.0, "index": indices(derivative, numbers, value)}
    frame = pd.DataFrame(columns, pd.Index(list(parameters), name="parameter"))
    return table(
        "sensitivity", model, frame, {"quantity": quantity}, quantity=measure.name, quantity_value=float(value)
    )
