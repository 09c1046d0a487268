"""Compare what the step read with the model's own logp, by other code than the step's check."""

import numpy as np

from pymc_ums.reading.division import divide
from pymc_ums.reading.graphs.functions import narrowing

UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def read(model):
    """The one target of a model, with none of the step's checks, which would hide a misreading."""
    if isinstance(
        found := divide(model, model.free_RVs, options={"mode": "FAST_COMPILE"}), Exception
    ):
        raise found
    ((target, own),) = found.parts
    target.bind(own)
    return target


def step_density(step, point):
    """At a point of the user's model. `assert_same_density` tests the Jacobian apart."""
    target, points = step._direct.target, step._direct.translator._points
    inner = points.inward(point)
    model, h = target.evaluate(target.pack(inner)), target.states_at(inner)
    path = model.prior.log_density(h).sum()
    idle = sum(-0.5 * np.sum(inner[name] ** 2) for name in step._direct.translator._idle)
    return (
        model.log_prior + path + model.log_likelihood(h).sum() + idle + points.log_jacobian(point)
    )


def assert_agrees(step, model, spread=1.0, count=4):
    """Differences agree as the step's variables move, with the others at random values."""
    rng, logp = np.random.default_rng(0), model.compile_logp(mode=narrowing("FAST_COMPILE"))
    own = {x.name for x in step.vars}

    def moved(point, names):
        return {
            name: np.asarray(x + spread * rng.standard_normal(x.shape))
            if name in names and x.dtype.kind == "f"
            else x
            for name, x in point.items()
        }

    start, compared = model.initial_point(), 0
    with np.errstate(all="ignore"):
        for _ in range(count):
            first = moved(start, set(start))
            second = first | {k: x for k, x in moved(start, own).items() if k in own}
            theirs = np.array([logp(first), logp(second)])
            ours = np.array([step_density(step, first), step_density(step, second)])
            assert np.array_equal(np.isfinite(ours), np.isfinite(theirs))
            if np.isfinite(theirs).all():
                size = 1e-9 * np.abs(theirs).max()
                np.testing.assert_allclose(np.diff(ours), np.diff(theirs), atol=1e-6 + size)
                compared += 1
    assert compared, "No pair of points had a finite density. Lower the spread."
