import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_ums.reading.graphs.elementwise import UNUSED, NotElementwiseError, scalarise
from pymc_ums.reading.graphs.evaluation import Evaluator, has_draws, without_draws
from pymc_ums.reading.graphs.loops import ElementwiseFunction
from pymc_ums.reading.graphs.questions import interpret, sources
from pymc_ums.reading.graphs.rewriting import stabilised, structural_key

h, a = pt.vector("h"), pt.scalar("a")
POINT = {h: np.linspace(-1.0, 1.5, 6), a: np.array(0.3)}
Y, K = np.array([0.4, 0.5, 0.6, 0.7, 0.8, 0.9]), np.array([0, 2, 1, 1, 0, 2])
e, pair = pt.exp(h), pt.stack([h, a * h], axis=1)
QUICK = {"mode": "FAST_COMPILE"}

ONE_STATE = {
    "mixture": lambda: pm.logp(
        pm.Mixture.dist([a, 1 - a], [pm.Normal.dist(0, e), pm.Normal.dist(0, 8, shape=6)]), Y
    ),
    "ordered": lambda: pm.logp(pm.OrderedLogistic.dist(eta=h, cutpoints=pt.stack([a, a + 1])), K),
    "hurdle": lambda: pm.logp(pm.HurdlePoisson.dist(a, e), K),
    "multinomial": lambda: pm.logp(
        pm.Multinomial.dist(2, pt.special.softmax(pair, axis=1)), np.stack([K, 2 - K], 1)
    ),
    "multivariate": lambda: pm.logp(pm.MvNormal.dist(pair, np.eye(2) + a), np.stack([Y, -Y], 1)),
    "outer": lambda: pt.outer(pt.stack([a, 2.0]), e),
    "tensordot": lambda: pt.tensordot(pt.exp(pair), np.arange(6.0).reshape(2, 3), 1),
    "einsum": lambda: pt.einsum("tk,k->t", pair, np.array([1.0, 3.0])),
    "cumulative": lambda: pt.cumprod(pair, axis=1) + pt.cumsum(pair, axis=1),
    "largest": lambda: pair.max(axis=1) + pt.special.log_softmax(pair, axis=-1)[:, 0],
    "join": lambda: pt.concatenate([e[:2], [a], pt.tanh(h[2:])]),
    "set": lambda: pt.zeros(8)[np.array([5, 1, 2])].set(e[:3]) + pt.ones(8)[2:3].inc(a),
    "inc": lambda: pt.ones(8)[1:7].inc(e),
    "repeat": lambda: pt.repeat(e, K) * (pt.repeat(h, K) > 0),
    "fixed switch": lambda: pt.where(K > 0, e, h[::-1]),
}


def read(output, point=POINT):
    (output,) = without_draws([output])
    value_of = Evaluator(point)
    found = scalarise(
        output,
        np.arange(value_of(output).size),
        lambda x: x is h or not sources([x], {h}),
        value_of,
        lambda x: not sources([x], {h, a}),
    )
    assert not has_draws([output])
    return found


def compute(found, point, graph=None):
    value_of = Evaluator(point)
    columns = [np.ravel(value_of(x))[index].astype(float) for x, index in found.leaves]
    graph = found.graph if graph is None else graph
    function = ElementwiseFunction([graph], found.inputs, [1] * len(columns), QUICK)
    with np.errstate(all="ignore"):
        return pickle.loads(pickle.dumps(function))(*columns)[0]


@pytest.mark.parametrize("name", ONE_STATE)
def test_rows_equal_the_graph_at_another_point_and_each_sees_one_state(name):
    output = ONE_STATE[name]()
    found = read(output)
    other = {h: np.cos(np.arange(6.0)), a: np.array(0.6)}
    (expected,) = interpret([h, a], [output])(*other.values())
    (graph,) = stabilised([found.graph], found.inputs)
    np.testing.assert_allclose(compute(found, other, graph), expected.ravel(), rtol=1e-12)
    assert [leaf.variable for leaf in found.leaves].count(h) == 1
    assert not found.unreached


def test_a_row_may_see_several_states():
    found = read(pt.concatenate([e[:1], e[1:] + e[:-1]]))
    seen = np.sort([index for x, index in found.leaves if x is h], axis=0)
    assert seen.tolist() == [[UNUSED, 0, 1, 2, 3, 4], [0, 1, 2, 3, 4, 5]]


def test_an_invalid_parameter_costs_only_its_own_row():
    logp = pm.logp(pm.Poisson.dist(h), 0 * K)
    np.testing.assert_allclose(
        compute(read(logp), POINT), np.where(POINT[h] < 0, -np.inf, -POINT[h])
    )
    assert read(logp[2:]).unreached[0].index.tolist() == [0, 1]


def test_the_key_follows_the_operations_and_not_the_data():
    y = pytensor.shared(Y)

    def key(scale, n):
        y.set_value(Y[:n])
        found = read(pm.logp(pm.Laplace.dist(0, scale), y), POINT | {h: POINT[h][:n]})
        return structural_key([found.graph], found.inputs)

    assert key(e, 6) == key(e, 4) != key(2 * e, 4)


@pytest.mark.parametrize(
    ("output", "message"),
    [(pt.sort(h), "Sort"), (e[h > 0], "not fixed"), (pt.tile(e, 20).sum(), "120 elements")],
)
def test_other_operations_are_named(output, message):
    with pytest.raises(NotElementwiseError, match=message):
        read(output)
