"""Check a respelling against the user's own logp, so that a mistake in it cannot go unnoticed."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.graphs.rebuilding import Probe, quoted
from pymc_ums.reading.graphs.staging import DataFunction
from pymc_ums.reading.spellings.maps import PointMap
from pymc_ums.reading.spellings.respelling import Respelling

RELATIVE, ABSOLUTE = 1e-7, 1e-5
SHOCKS = (0.02, 0.1, 0.5)  # the sd of the replaced variables about each trial point


def check(respelling: Respelling, points: PointMap) -> None:
    """Raise unless the respelt density is the user's, carried over by ``points``."""
    old, new = respelling.original, respelling.model
    if new is old:
        return
    gone = {name for stage in respelling.stages for name in stage.removed}
    pairs = [(rv, new.named_vars[rv.name]) for rv in old.basic_RVs if rv.name not in gone]
    pairs += zip(old.potentials, new.potentials, strict=True)
    pairs = [(a, b) for a, b in pairs if a is not b]
    kept = [b.name for _, b in pairs]
    removed = [rv for rv in old.free_RVs if rv.name in gone]
    added = [rv for rv in new.free_RVs if rv.name in gone or rv.name not in old.named_vars]
    theirs = _densities(old, [a for a, _ in pairs], removed)
    ours = _densities(new, [b for _, b in pairs], added)
    rng, compared = np.random.default_rng(0), False
    with np.errstate(all="ignore"):
        for point, sd in zip(Probe(old).points, SHOCKS, strict=True):
            for name in gone & point.keys():
                point[name] = np.asarray(point[name] + sd * rng.standard_normal(point[name].shape))
            inner = points.inward(point)
            back = points.outward(inner)
            # An explosive path loses its shocks to rounding, and then no comparison can be made.
            if not all(np.allclose(back[k], x, rtol=1e-9, atol=1e-9) for k, x in point.items()):
                continue
            expected, found = theirs(point), ours(inner)
            found[-1] = found[-1] + points.log_jacobian(point)
            for name, a, b in zip([*kept, ""], expected, found, strict=True):
                a, b = (np.where(np.isnan(x), -np.inf, x) for x in (a, b))
                if a.shape != b.shape or not np.allclose(a, b, rtol=RELATIVE, atol=ABSOLUTE):
                    what = f"'{name}'" if name else "the path"
                    _blame_new_data(
                        respelling, f"{what} is not what was read: an index or a 0 has moved"
                    )
                    raise _refusal(
                        removed or old.free_RVs,
                        f"it reads the log density of {what} as {b.sum():.10g}, but the model "
                        f"gives {a.sum():.10g}",
                    )
            compared = True
    if not compared:
        _blame_new_data(respelling, "the path loses shocks, as when a scale becomes 0")
        raise _refusal(
            removed,
            "near the model's initial point the path does not give back its shocks, as when it "
            "explodes or its scale is not finite. Set `initval=` on its parameters",
        )


def _blame_new_data(respelling: Respelling, effect: str) -> None:
    if changed := respelling.data.changed():
        raise UnsupportedModelError(
            f"With new data in {quoted(changed)}, {effect}. Build the step again."
        )


def _densities(
    model: Model, apart: Sequence[Variable], summed: Sequence[Variable]
) -> Callable[[Mapping[str, np.ndarray]], list[np.ndarray]]:
    """The elementwise logp of each of ``apart``, and the total of ``summed``."""
    variables = [*apart, *summed]
    logps = model.logp(vars=variables, sum=False) if variables else []
    with model:
        function = DataFunction(model.value_vars, logps)

    def evaluate(point: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        found = function(*(point[x.name] for x in model.value_vars))
        return [*found[: len(apart)], np.asarray(sum(x.sum() for x in found[len(apart) :]))]

    return evaluate


def _refusal(variables: Sequence[Variable], reason: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"UnifiedMixtureStep cannot sample the path made from {quoted(variables)}: {reason}. Or "
        "write it as a ums.LatentAR1 or a pm.GaussianRandomWalk, or sample with pm.NUTS."
    )
