"""Compile a graph of operations on scalars (see `elementwise`) to one loop over observations.

PyTensor's own loops call libm, which keeps them scalar. Ours use the polynomials of
`core.numerics`, and run several times faster. A graph with any other operation goes to PyTensor.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from numba import types
from pytensor.graph.basic import Constant, Variable

from pymc_ums.core.numerics import generated
from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.graphs.functions import narrowing
from pymc_ums.reading.graphs.questions import scalar_op
from pymc_ums.reading.graphs.rewriting import in_order, stabilised, substitute

# By the name of the scalar Op's class. Every number is a float64, and every condition a bool.
_FOLDS = {"Add": " + ", "Mul": " * "}
_LOGIC = {"AND": "{0} & {1}", "OR": "{0} | {1}", "XOR": "{0} ^ {1}", "Invert": "not {0}"}
_SPECIAL = (
    *("Log", "Log1p", "Expm1", "Log1mexp", "Sigmoid", "Tanh", "ArcSinh"),
    *("GammaLn", "Erfc", "Erfcx"),
)
_NUMPY = ("Sqrt", "Floor", "Ceil", "Trunc", "Sign", "Sin", "Cos", "Tan", "Sinh", "Cosh", "ArcTan")
_MAXIMUM = "{0} if ({0} > {1}) | ({0} != {0}) else {1}"
_MINIMUM = "{0} if ({0} < {1}) | ({0} != {0}) else {1}"
_TEMPLATES = {
    **{name: f"special.{name.lower()}({{0}})" for name in _SPECIAL},
    **{name: f"np.{name.lower()}({{0}})" for name in _NUMPY},
    **{"LT": "{0} < {1}", "LE": "{0} <= {1}", "GT": "{0} > {1}", "GE": "{0} >= {1}"},
    **{"EQ": "{0} == {1}", "NEQ": "{0} != {1}", "IsNan": "{0} != {0}"},
    **{"Sub": "{0} - {1}", "TrueDiv": "{0} / {1}", "Neg": "-{0}", "Abs": "abs({0})"},
    **{"Sqr": "{0} * {0}", "Reciprocal": "1.0 / {0}", "Identity": "{0}", "Second": "{1}"},
    **{"Maximum": _MAXIMUM, "ScalarMaximum": _MAXIMUM},
    **{"Minimum": _MINIMUM, "ScalarMinimum": _MINIMUM},
    "IsInf": "abs({0}) == np.inf",
    "Exp": "simd.exp({0})",
    "Softplus": "simd.softplus({0})",
    "Pow": "special.power({0}, {1})",
    "Erf": "math.erf({0})",
    "Clip": "{1} if {0} < {1} else {2} if {0} > {2} else {0}",
}


class ElementwiseFunction:
    """Scalar graphs, compiled for float64 arrays. It can be pickled.

    An input with 2 axes is (nodes, observations), with 1 (observations,), and with 0 a number.
    Each result is a new array, with the shape of the first input that has the most axes. A
    ``mode`` in ``compile_kwargs`` asks for PyTensor's own code.
    """

    def __init__(
        self,
        outputs: Sequence[Variable],
        inputs: Sequence[Variable],
        ndims: Sequence[int],
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self._ndims, options = tuple(ndims), compile_kwargs or {}
        self._source, self._fallback, self._results = None, None, len(outputs)
        self._widest = int(np.argmax(ndims))
        self._module: ModuleType | None = None
        if options.get("mode") is None and max(ndims) > 0:
            self._source = _source(stabilised(outputs, inputs), inputs, ndims)
        if self._source is None:
            self._fallback = _by_pytensor(outputs, inputs, ndims, options)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_module": None}

    def __call__(self, *arguments: Any) -> list[Array]:
        if self._fallback is not None:
            self._fallback.trust_input = True  # a pickle forgets it
            return self._fallback(*map(np.asarray, arguments))
        pairs = zip(arguments, self._ndims, strict=True)
        given = [np.ascontiguousarray(x) if n else float(x) for x, n in pairs]
        results = [np.empty(arguments[self._widest].shape) for _ in range(self._results)]
        (self._module or self._compile()).loop(*given, *results)
        return results

    def in_matrices(self) -> Callable[[Array, Array, Array], None] | None:
        """See `Form.in_matrices`. It is for one result, of one input with 2 axes and columns."""
        return None if self._source is None else (self._module or self._compile()).in_matrices

    def _compile(self) -> ModuleType:
        signature = [
            types.Array(types.float64, ndim, "C", readonly=True) if ndim else types.float64
            for ndim in self._ndims
        ]
        signature += [types.Array(types.float64, max(self._ndims), "C")] * self._results
        folder = Path(pytensor.config.base_compiledir, "pymc_ums")
        self._module = generated.compiled(self._source, tuple(signature), folder)
        return self._module


class RowFunction:
    """The graph of one row. It is compiled for each pattern of axes that its inputs come in."""

    def __init__(
        self, graph: Variable, inputs: Sequence[Variable], compile_kwargs: Mapping[str, Any] | None
    ) -> None:
        self._graph, self._inputs, self._compile_kwargs = graph, inputs, compile_kwargs
        self._compiled: dict[tuple[int, ...], ElementwiseFunction] = {}

    def compiled(self, *ndims: int) -> ElementwiseFunction:
        """For inputs with these numbers of axes."""
        if ndims not in self._compiled:
            self._compiled[ndims] = ElementwiseFunction(
                [self._graph], self._inputs, ndims, self._compile_kwargs
            )
        return self._compiled[ndims]


def _by_pytensor(
    outputs: Sequence[Variable],
    inputs: Sequence[Variable],
    ndims: Sequence[int],
    options: Mapping[str, Any],
) -> Any:
    arrays = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in ndims]
    widest = max(arrays, key=lambda x: x.ndim)
    results = substitute(outputs, dict(zip(inputs, arrays, strict=True)))
    results = [x.astype("float64") for x in results]
    results = [x if x.ndim == widest.ndim else pt.second(widest, x) for x in results]
    options = {**options, "mode": narrowing(options.get("mode"))}
    return pytensor.function(arrays, results, on_unused_input="ignore", **options)


def _source(
    outputs: Sequence[Variable], inputs: Sequence[Variable], ndims: Sequence[int]
) -> str | None:
    """The text of ``loop`` and ``in_matrices``; None if an operation has no template."""
    depth, widest = max(ndims), f"a{np.argmax(ndims)}"
    names = {x: f"v{k}" for k, x in enumerate(inputs)}
    varying = {x for x, ndim in zip(inputs, ndims, strict=True) if ndim}
    before, inside = list[str](), list[str]()
    for k, ndim in enumerate(ndims):
        (inside if ndim else before).append(f"v{k} = a{k}{('', '[j]', '[i, j]')[ndim]}")
        if ndim:  # the loop checks no bounds
            before.append(f"assert a{k}.shape == {widest}.shape[{depth - ndim}:]")
    for x in in_order(outputs, names):
        if x in names:
            continue
        if isinstance(x, Constant):
            names[x] = _literal(x)
            continue
        if (text := _expression(x, names)) is None:
            return None
        if varying.intersection(x.owner.inputs):
            varying.add(x)
        names[x] = f"v{len(names)}"
        (inside if x in varying else before).append(f"{names[x]} = {text}")
    for k, x in enumerate(outputs):
        inside.append(f"out{k}[{'i, j' if depth == 2 else 'j'}] = {_number(x, names)}")
    loops = [f"for {'ij'[k - depth]} in range({widest}.shape[{k}]):" for k in range(depth)]
    lines = [
        *before,
        *("    " * k + line for k, line in enumerate(loops)),
        *("    " * depth + line for line in inside),
    ]
    arguments = [f"a{k}" for k in range(len(inputs))] + [f"out{k}" for k in range(len(outputs))]
    columns = "".join(f"x[{k}{'' if ndim else ', 0'}], " for k, ndim in enumerate(ndims[1:]))
    return (
        f"def loop({', '.join(arguments)}):\n"
        + "".join(f"    {line}\n" for line in lines)
        + f"def in_matrices(eta, x, out):\n    loop(eta, {columns}out)\n"
    )


def _literal(x: Constant) -> str:
    if x.dtype == "bool":
        return str(bool(x.data))
    return f"({float(x.data)!r})".replace("inf", "np.inf").replace("nan", "np.nan")


def _number(x: Variable, names: Mapping[Variable, str]) -> str:
    return f"(1.0 if {names[x]} else 0.0)" if x.dtype == "bool" else names[x]


def _condition(x: Variable, names: Mapping[Variable, str]) -> str:
    return names[x] if x.dtype == "bool" else f"({names[x]} != 0.0)"


def _expression(x: Variable, names: Mapping[Variable, str]) -> str | None:
    op, parts = scalar_op(x), x.owner.inputs
    kind, numbers = type(op).__name__, [_number(part, names) for part in parts]
    if not type(op).__module__.startswith("pytensor.") or x.dtype.startswith("complex"):
        return None
    if kind in _LOGIC:
        is_logic = all(part.dtype == "bool" for part in parts) and len(parts) <= 2
        return _LOGIC[kind].format(*map(names.get, parts)) if is_logic else None
    if isinstance(op, ps.Switch):
        text = f"{numbers[1]} if {_condition(parts[0], names)} else {numbers[2]}"
    elif isinstance(op, ps.Cast):
        if x.dtype not in ("bool", "float64", "int64") and parts[0].dtype != "bool":
            return None  # it would round, or wrap round
        text = f"np.trunc({numbers[0]})" if x.dtype == "int64" else numbers[0]
    elif kind in _FOLDS:
        text = _FOLDS[kind].join(numbers)
    elif kind == "Pow" and isinstance(parts[1], Constant) and parts[1].data in range(1, 9):
        text = " * ".join(numbers[:1] * int(parts[1].data))
    elif kind in _TEMPLATES and len(parts) == op.nin:
        text = _TEMPLATES[kind].format(*numbers)
        if isinstance(op, ps.LogicalComparison | ps.FixedLogicalComparison):
            return text
    else:
        return None
    return f"({text}) != 0.0" if x.dtype == "bool" else text
