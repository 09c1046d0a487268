"""The banded algebra against dense algebra."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_ums.core.gaussian.algebra import KNOT, START, TRAILING
from pymc_ums.core.gaussian.banded import Banded, Pseudo, Shape, _place_knots
from pymc_ums.core.gaussian.linear_maps import Quadratic
from pymc_ums.core.likelihood.forms import Form
from pymc_ums.core.likelihood.terms import Centre
from pymc_ums.core.likelihood.vector_terms import VectorTerm
from tests.core.vector_toy import linear_map, squares

N = 40


class Case(NamedTuple):
    prior: Banded
    pseudo: Pseudo
    of_prior: tuple[np.ndarray, np.ndarray]  # a dense precision and linear term
    of_both: tuple[np.ndarray, np.ndarray]


def random_part(rng, count, width, effects):
    """A quadratic in ``count`` predictors that may share states, and the same as dense arrays."""
    last, terms = np.append(np.arange(N), rng.integers(N, size=2 * N)), min(width + 1, 3)
    lags = np.sort(rng.random((count, width + 1, last.size)).argsort(axis=1)[:, :terms], axis=1)
    weights = rng.normal(size=lags.shape) * (lags <= last)
    states = np.where(lags <= last, last - lags, last)
    dense, offset = rng.normal(size=(count, last.size, effects)), rng.normal(size=lags.shape[::2])
    roots = rng.normal(size=(count, count + 1, last.size))
    precision, linear = np.einsum("akr,ckr->acr", roots, roots), rng.normal(size=offset.shape)
    matrix = np.concatenate([np.einsum("air,airs->ars", weights, np.eye(N)[states]), dense], axis=2)
    pull = linear - np.einsum("acr,cr->ar", precision, offset)
    weighted = np.einsum("acr,crt->art", precision, matrix)
    whole = np.einsum("ars,art->st", matrix, weighted), np.einsum("ars,ar->s", matrix, pull)
    quadratic = Quadratic(np.ascontiguousarray(precision), linear)
    return (linear_map(states, weights, dense, N, offset), quadratic), whole


@pytest.fixture(params=[(0, 1), (1, 0), (2, 3), (3, 0), (7, 4)], ids="width, effects = {}".format)
def case(request):
    rng = np.random.default_rng(0)
    (own, first), (data, second) = (random_part(rng, k, *request.param) for k in (1, 3))
    prior = Banded(Shape(N, *request.param, False), [own])
    pseudo = prior.no_data()
    pseudo.add(*data)
    return Case(prior, pseudo, first, tuple(map(np.add, first, second)))


def log_kernel(whole, h):
    return whole[1] @ h - h @ whole[0] @ h / 2


def mean_and_root(draw, size):
    mean = draw(np.zeros(size))
    return mean, np.column_stack([draw(u) - mean for u in np.eye(size)])


def test_the_factor(case):
    (precision, linear), factor = case.of_both, case.prior.factorise(case.pseudo)
    mean, root = mean_and_root(factor.draw, linear.size)
    assert_allclose([mean, factor.solve()], [np.linalg.solve(precision, linear)] * 2, atol=1e-10)
    assert_allclose(root @ root.T, np.linalg.inv(precision), atol=1e-10)
    assert_allclose(factor.log_det, np.linalg.slogdet(precision)[1])
    u = np.random.default_rng(1).normal(size=linear.size)
    assert_allclose(factor.whiten(factor.draw(u)), u, atol=1e-10)


def test_the_priors_kernel(case):
    h, new = np.random.default_rng(1).normal(size=(2, case.of_prior[1].size))
    expected = log_kernel(case.of_prior, new) - log_kernel(case.of_prior, h)
    assert_allclose(case.prior.log_kernel(new) - case.prior.log_kernel(h), expected)


def test_the_law_given_the_knots(case):
    (precision, linear), rng = case.of_both, np.random.default_rng(1)
    h = rng.normal(size=linear.size)
    knots = case.prior.place_knots(h, np.full(h.size, 0.2), 1.0, 0.5)
    free, block = knots.marks & (KNOT | TRAILING) == 0, np.cumsum(knots.marks == START)
    assert block[-1] > 2
    assert not precision[np.outer(free, free) & (block != block[:, None])].any()

    law = case.prior.condition(case.pseudo, knots)
    mean, root = mean_and_root(law.draw, h.size)
    covariance = np.linalg.inv(precision[free][:, free])
    pull = linear[free] - precision[free][:, ~free] @ h[~free]
    assert np.array_equal(mean[~free], h[~free]) and not root[~free].any()
    assert_allclose(mean[free], covariance @ pull, atol=1e-10)
    assert_allclose(root[free] @ root[free].T, covariance, atol=1e-10)

    new, data = law.draw(rng.normal(size=h.size)), tuple(map(np.subtract, case[3], case[2]))
    ratio = law.log_ratio(h, new)
    for k in np.unique(block):
        expected = log_kernel(data, np.where(block == k, new, h)) - log_kernel(data, h)
        assert_allclose(ratio[block == k].sum(), expected, atol=1e-9)


def test_a_precision_that_is_not_positive_gives_no_draw(case):
    ((predictors, quadratic),) = case.prior.parts
    case.pseudo.add(predictors, Quadratic(-1e4 * quadratic.precision, quadratic.linear))
    with np.errstate(all="ignore"):
        assert np.isnan(case.prior.factorise(case.pseudo).solve()).all()


@pytest.mark.parametrize("held", [False, True])
def test_a_very_smooth_trend_keeps_its_mean_at_a_high_level(held):
    """Its second differences have an sd of 1e-6, and it is seen with an effect and unit noise."""
    n, rng = 200, np.random.default_rng(0)
    t, y, x = np.arange(n), *rng.normal(size=(2, n))
    weights = np.outer([1e6, -2e6, 1e6], np.ones(n - 2))[None]
    bends = linear_map([[t[2:], t[1:-1], t[:-2]]], weights, np.zeros((1, n - 2, 0)), n)

    def mean(level):
        errors = linear_map([[t]], np.ones((1, 1, n)), x[None, :, None], n, -y - level)
        prior = Banded(Shape(n, 2, 1, True), [squares(bends), squares(errors)])
        knots = prior.place_knots(np.zeros(n + 1), np.ones(n + 1), 1.0, 0.0)
        pseudo = prior.no_data()
        law = prior.condition(pseudo, knots) if held else prior.factorise(pseudo)
        return law.draw(np.zeros(n + 1))[:n] - level

    design = np.column_stack([np.ones(n), t, x * (not held)])
    line = design[:, :2] @ np.linalg.lstsq(design, y)[0][:2]
    assert_allclose([mean(0.0), mean(1e4)], [line, line], atol=1e-3)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_the_parabolas_of_a_quadratic_are_its_concave_part(count):
    rng, rows = np.random.default_rng(0), 30
    matrices, slope = rng.normal(size=(rows, count, count)), rng.normal(size=(count, rows))
    matrices += matrices.mT + np.linspace(0, 3 * count, rows)[:, None, None] * np.eye(count)

    class Paraboloid(Form):
        def log_density(self, eta):
            x = eta.reshape(len(eta), count, rows)
            return (slope * x).sum(axis=1) - np.einsum("kar,rac,kcr->kr", x, matrices, x) / 2

    states = np.zeros((count, 1, rows), np.intp)
    term = VectorTerm(Paraboloid(), linear_map(states, 1.0 + states, np.zeros((count, rows, 0)), 1))
    found = term.parabolas(term.nodes(Centre(np.zeros(slope.size), np.full(slope.size, 0.7))))
    roots, axes = np.linalg.eigh(matrices)
    assert 0 < np.mean(roots.min(axis=1) < 0) < 1
    expected = axes * np.maximum(roots, 0)[:, None] @ axes.mT
    assert_allclose(np.moveaxis(found.precision, 2, 0), expected, atol=1e-4)
    assert_allclose(found.linear, slope, atol=1e-10)


@pytest.mark.parametrize("width", [1, 2, 12])
@pytest.mark.parametrize("mean_cost", [0.02, 0.2])
def test_no_state_is_always_a_knot(width, mean_cost):
    rng, n = np.random.default_rng(0), 3000
    cost = rng.exponential(mean_cost, n)
    marks = [_place_knots(cost, 0.2, phase, n, width, 0, False) for phase in rng.random(400)]
    held = np.mean(np.array(marks) == TRAILING, axis=0)
    assert 0.05 < held.mean() < held.max() < 0.95
