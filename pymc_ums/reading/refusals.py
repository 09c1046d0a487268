"""Say why a model has no Gaussian block, or why a path is in none."""

from collections.abc import Sequence

from pymc import Model
from pymc.distributions.timeseries import AutoRegressiveRV, EulerMaruyamaRV, RandomWalkRV
from pytensor.graph.basic import Variable

from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.graphs.rebuilding import quoted
from pymc_ums.reading.paths import PATH_OPS, SUPPORTED_PATHS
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


def not_gaussian(model: Model, path: Variable) -> UnsupportedModelError:
    """For a variable whose Op is one of `PATH_OPS`."""
    op, parts = path.owner.op, {}
    if path.dtype != "float64":
        return refusal(path, f"it is {path.dtype}. Set pytensor.config.floatX to float64")
    if model.rvs_to_transforms[path] is not None:
        return refusal(path, "it has a transform. Declare the path without one")
    if isinstance(op, AutoRegressiveRV):
        parts = {"init_dist": op.dist_params(path.owner)[2]}
    elif isinstance(op, RandomWalkRV):
        parts = dict(zip(("innovation_dist", "init_dist"), path.owner.inputs[1::-1], strict=True))
    for role, law in parts.items():
        if law.owner and not is_gaussian(law):
            return refusal(path, f"its {role} is {law_name(law)}. {REMEDIES[role]}")
    return refusal(path, f"it is not Gaussian together with the rest. Use {SUPPORTED_PATHS}")


def no_path(
    model: Model, allowed: Sequence[Variable], notes: Sequence[str]
) -> UnsupportedModelError:
    """``notes`` say why some things that look like paths were not respelt."""
    if narrow := [rv for rv in allowed if rv.dtype == "float32"]:
        reason = f"It needs float64, and {quoted(narrow)} {'are' if narrow[1:] else 'is'} float32."
        notes = [f"{reason} Set pytensor.config.floatX to float64."]
    if notes:
        reasons = " ".join(notes[:2])
        return UnsupportedModelError(
            f"UnifiedMixtureStep cannot sample this model. {reasons} Or sample with pm.NUTS."
        )
    remedy = f"Use {SUPPORTED_PATHS}."
    for rv in model.basic_RVs:
        if isinstance(rv.owner.op, (*PATH_OPS, EulerMaruyamaRV)) and rv not in allowed:
            remedy = (
                f"List the path '{rv.name}' in vars."
                if rv in model.free_RVs
                else f"'{rv.name}' is observed, so it is not latent: sample with pm.NUTS."
            )
    return UnsupportedModelError(
        f"UnifiedMixtureStep found no latent path among {quoted(allowed)}. {remedy}"
    )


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
