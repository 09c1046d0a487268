"""Say why a path is in no Gaussian block. The scalar reading would blame its lags or its width."""

from pymc import Model
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Variable

from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.paths import read_path
from pymc_ums.reading.spellings.recursions import law_name
from pymc_ums.reading.spellings.shocks import is_gaussian

REMEDIES = {
    "init_dist": "Make it a pm.Normal.dist or a pm.MvNormal.dist",
    "innovation_dist": (
        "Use pm.GaussianRandomWalk or pm.MvGaussianRandomWalk; for heavy tails, a cumsum of "
        "pm.Normal shocks with a random scale for each step"
    ),
}


def refusal(rv: Variable, reason: str) -> UnsupportedModelError:
    """``reason`` ends with the remedy."""
    return UnsupportedModelError(
        f"UnifiedMixtureStep cannot sample '{rv.name}': {reason}. Or sample with pm.NUTS."
    )


def check_law(model: Model, path: Variable) -> None:
    """Raise if a variable whose Op is one of `PATH_OPS` is plainly not Gaussian."""
    op, parts = path.owner.op, {}
    if path.dtype != "float64":
        raise refusal(path, f"it is {path.dtype}. Set pytensor.config.floatX to float64")
    if model.rvs_to_transforms[path] is not None:
        raise refusal(path, "it has a transform. Declare the path without one")
    if isinstance(op, AutoRegressiveRV):
        parts = {"init_dist": op.dist_params(path.owner)[2]}
    elif isinstance(op, RandomWalkRV):
        parts = dict(zip(("innovation_dist", "init_dist"), path.owner.inputs[1::-1], strict=True))
    for role, law in parts.items():
        if law.owner and not is_gaussian(law):
            raise refusal(path, f"its {role} is {law_name(law)}. {REMEDIES[role]}")


def check_scalar(path: Variable) -> None:
    """For a path on which nothing depends. Only the scalar reading draws one from its prior."""
    try:
        read_path(path)
    except UnsupportedModelError:
        raise refusal(path, "nothing depends on it. Observe it, or draw it with pm.draw") from None


def check_named(model: Model) -> None:
    """Raise if PyMC has no logp for a variable, because its law holds a draw of no name."""
    for rv in (*model.basic_RVs, *model.potentials):
        try:
            model.logp(vars=[rv], sum=False)
        except ValueError as error:
            if "Random variables detected" not in str(error):
                raise
            raise refusal(
                rv,
                "its law depends on a random variable that is not part of the model, such as a "
                ".dist(). Name that variable in the model",
            ) from None
