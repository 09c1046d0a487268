"""An `AssetReturn` with no leverage is a normal or a Student-t with the path in its scale."""

import pytensor.tensor as pt

from pymc_ums.distributions.returns import AssetReturnRV, StudentReturnRV
from pymc_ums.distributions.validation import naming, refuse
from pymc_ums.families.base import Law, Link, Tensor, register
from pymc_ums.families.normal import NormalScale
from pymc_ums.families.student_t import StudentScale


class UnitStudent(StudentScale):
    """One that is scaled to a given variance, and so must have one."""

    def check(self, name: str) -> None:
        super().check(name)
        remedy = "A variance exists only for nu above 2. If it is random, add 2 to it."
        with naming(name):
            refuse("nu", self.nu, ~(self.nu > 2), remedy)


@register(AssetReturnRV)
def normal_return(link: Link, y: Tensor, log_variance: Tensor, mean: Tensor) -> tuple[Tensor, Law]:
    return link.identity(log_variance) / 2, NormalScale(y, link.free(mean))


@register(StudentReturnRV)
def student_return(
    link: Link, y: Tensor, log_variance: Tensor, mean: Tensor, nu: Tensor
) -> tuple[Tensor, Law]:
    nu = link.free(nu)
    log_scale = link.identity(log_variance) / 2 + pt.log1p(-2 / nu) / 2
    return log_scale, UnitStudent(y, nu, link.free(mean))
