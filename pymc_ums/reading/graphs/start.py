"""A model's initial point. Reading asks for it many times, and PyMC would compile it each time."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_fn

_COMPILED: WeakKeyDictionary[Model, tuple[list[Any], Any]] = WeakKeyDictionary()


def initial_point(model: Model) -> dict[str, np.ndarray]:
    """As ``model.initial_point(random_seed=0)``, with the data that the model has now."""
    starts, transforms = model.rvs_to_initial_values, model.rvs_to_transforms
    parts = [x for rv in model.free_RVs for x in (rv, starts[rv], transforms[rv])]
    before, function = _COMPILED.get(model, ([], None))
    if function is None or [*map(id, before)] != [*map(id, parts)]:
        function = make_initial_point_fn(model=model, return_transformed=True)
        _COMPILED[model] = parts, function
    return {name: np.array(x) for name, x in function(0).items()}
