"""The five duration laws, each beside its counterpart in SciPy."""

import numpy as np
from scipy import special, stats

import pymc_ums as ums


def _generalized_gamma(h, gamma, zeta):
    unit = special.poch(zeta, 1 / gamma)
    return stats.gengamma(zeta, gamma, scale=np.exp(h) / unit)


def _burr(h, gamma, kappa):
    unit = kappa * special.beta(kappa - 1 / gamma, 1 + 1 / gamma)
    return stats.burr12(gamma, kappa, scale=np.exp(h) / unit)


LAWS = {
    "exponential": (ums.ExponentialDuration, lambda s: (), lambda h: stats.expon(scale=np.exp(h))),
    "weibull": (ums.WeibullDuration, lambda s: (s,), lambda h, s: _generalized_gamma(h, s, 1.0)),
    "gamma": (ums.GammaDuration, lambda s: (s,), lambda h, s: _generalized_gamma(h, 1.0, s)),
    "generalized": (ums.GeneralizedGammaDuration, lambda s: (0.4 + s / 2, s), _generalized_gamma),
    "burr": (ums.BurrDuration, lambda s: (s, 1 + 1.5 / s), _burr),
}
"""The class, its shapes as functions of one number, and SciPy's law at a log mean and those."""


def ours(name, h, s, variable=None, **options):
    cls, shapes, _ = LAWS[name]
    if variable is None:
        return cls.dist(h, *shapes(s), **options)
    return cls(variable, h, *shapes(s), **options)


def scipys(name, h, s, floor=None):
    _, shapes, law = LAWS[name]
    whole = law(h, *shapes(s))
    return whole if floor is None else Beyond(whole, floor)


class Beyond:
    """A SciPy law, given that it exceeds a floor."""

    def __init__(self, law, floor):
        self.law, self.dist, self.floor, self.tail = law, law.dist, floor, law.sf(floor)

    def sf(self, y):
        with np.errstate(all="ignore"):
            share = np.where(self.tail > 0, self.law.sf(y) / self.tail, 0.0)
        return np.where(y <= self.floor, 1.0, share)

    def cdf(self, y):
        return 1 - self.sf(y)

    def logpdf(self, y):
        with np.errstate(all="ignore"):
            return self.law.logpdf(y) - np.log(self.tail)

    def rvs(self, random_state):
        y = self.law.isf(self.tail * random_state.random(np.shape(self.tail)))
        return np.where(self.tail > 0, y, 1.001 * self.floor)
