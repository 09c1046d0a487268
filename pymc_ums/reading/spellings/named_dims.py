"""Lower a model that uses ``pymc.dims`` to one of plain tensors, with the same points."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pymc import Model
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_ums.reading.graphs.rebuilding import Rebuilder, rebuild_model
from pymc_ums.reading.spellings.linear import unwrapped


def has_dims(x: Variable) -> bool:
    """Is it a tensor with named dimensions? Asked without importing the experimental module."""
    return hasattr(x.type, "dims")


def lower(model: Model) -> Model:
    """The same model in plain tensors. Its data containers share their storage with the user's."""
    observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    starts = [x for x in model.rvs_to_initial_values.values() if isinstance(x, Variable)]
    olds = list(dict.fromkeys([*model.named_vars.values(), *observations, *starts]))
    shared = {
        x: _named(_plain_container(x), x.type.dims)
        for x in ancestors(olds)
        if isinstance(x, SharedVariable) and has_dims(x)
    }
    news = _lowered(list(map(Rebuilder(shared), olds)))
    found = dict(zip(olds, news, strict=True))
    plain = Rebuilder(
        {
            found[rv]: variable
            for rv in model.basic_RVs
            if (variable := _as_variable(found[rv])) is not found[rv]
        }
    )
    changed = {
        rv: _plain_transform(transform, rv.type.dims)
        for rv, transform in model.rvs_to_transforms.items()
        if transform is not None and has_dims(rv)
    }
    return rebuild_model(model, lambda x: plain(found[x]), transforms=changed)


def _named(x: Variable, dims: Sequence[str]) -> Variable:
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(x, dims=dims)


def _plain_container(x: SharedVariable) -> Variable:
    kind = TensorType(x.type.dtype, x.type.shape)
    return TensorSharedVariable(kind, None, None, container=x.container, name=x.name)


def _lowered(graphs: Sequence[Variable]) -> list[Variable]:
    outputs = [x.values if has_dims(x) else x for x in graphs]
    fgraph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    return list(rewrite_graph(fgraph, include=("lower_xtensor",)).outputs)


def _as_variable(x: Variable) -> Variable:
    """A transposed draw as a draw with transposed parameters."""
    if not (x.owner and isinstance(x.owner.op, DimShuffle) and x.owner.op.is_transpose):
        return x
    draw, order = unwrapped(x.owner.inputs[0]), x.owner.op.new_order
    op = draw.owner.op
    if not isinstance(op, RandomVariable) or op.ndim_supp or any(op.ndims_params):
        return x
    rng, size, *parameters = draw.owner.inputs
    size = [size[i] for i in order] if hasattr(size, "ndim") else None
    parameters = [pt.atleast_Nd(y, n=x.ndim).dimshuffle(order) for y in parameters]
    return op.make_node(rng, size, *parameters).outputs[draw.index]


def _plain_transform(transform: Transform, dims: Sequence[str]) -> Transform:
    from pymc.dims.distributions import transforms as named

    known = {named.LogTransform: transforms.log, named.LogOddsTransform: transforms.logodds}
    return known.get(type(transform)) or _LoweredTransform(transform, dims)


class _LoweredTransform(Transform):
    """A transform of ``pymc.dims``, for a tensor whose axes are ``dims``."""

    def __init__(self, transform: Transform, dims: Sequence[str]) -> None:
        self.name, self._transform, self._dims = transform.name, transform, tuple(dims)

    def _apply(self, method: Any, value: Variable) -> Variable:
        # A stand-in, since lowering copies the graph, and ``value`` may be a variable of the model.
        blank = value.type()
        result = method(_named(blank, self._dims))
        result = result.transpose(*(dim for dim in self._dims if dim in result.type.dims))
        return Rebuilder({blank: value}, kept=value.owner.inputs if value.owner else ())(
            _lowered([result])[0]
        )

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self._transform.forward, value)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self._transform.backward, value)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self._transform.log_jac_det, value)
