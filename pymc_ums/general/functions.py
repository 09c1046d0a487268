"""Compile a graph to a C function of the workspace, which our kernels can call."""

import ctypes
import warnings
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable

from pymc_ums import pymc_private
from pymc_ums.core.hamiltonian.calls import SIGNATURE
from pymc_ums.general.whitening import places
from pymc_ums.reading.graphs.rewriting import substitute

_POINTER = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, _POINTER, _POINTER)


class Function:
    """From ``inputs`` to ``outputs``, each laid end to end. It is compiled anew once unpickled."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        size: int,
        compile_kwargs: dict[str, Any],
    ) -> None:
        """``size`` is that of all the outputs."""
        place = places(inputs)
        self._sizes = sum(x.size for x in place.values()), size
        workspace = pt.tensor("workspace", dtype="float64", shape=self._sizes[:1])
        starts = np.cumsum([0, *(x.size for x in place.values())]).tolist()
        views = {
            x: workspace[start:end].reshape(x.type.shape).astype(x.dtype)
            for x, start, end in zip(inputs, starts, starts[1:], strict=False)
        }
        flat = [x.astype("float64").ravel() for x in substitute(outputs, views)]
        options = compile_kwargs | {"mode": compile_kwargs.get("mode") or "NUMBA"}
        options["on_unused_input"] = "ignore"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            self._function = compile_graph([workspace], pt.concatenate(flat), **options)
        self._compiled: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiled": None}

    @property
    def address(self) -> int:
        """Valid while this object lives."""
        if self._compiled is None:
            inner = pymc_private.jitted(self._function)
            self._compiled = self._by_python() if inner is None else self._by_numba(inner)
        return int(ctypes.cast(self._compiled[0], ctypes.c_void_p).value or 0)

    def _by_numba(self, jitted: Any) -> tuple[Any, ...]:
        length, size = self._sizes

        def function(workspace: Any, out: Any) -> int:
            try:
                (values,) = jitted(numba.carray(workspace, (length,)))
                if values.size != size:
                    return 1
                for j in range(size):
                    out[j] = values[j]
            except Exception:  # such as a matrix that is not positive definite
                return 1
            return 0

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            compiled = numba.cfunc(SIGNATURE)(function)
        return compiled.ctypes, compiled

    def _by_python(self) -> tuple[Any, ...]:
        """For PyTensor's other backends."""
        length, size = self._sizes

        def function(workspace: Any, out: Any) -> int:
            try:
                values = self._function(np.ctypeslib.as_array(workspace, (length,)))
            except Exception:  # ctypes would swallow it, and return no status
                return 1
            np.ctypeslib.as_array(out, (size,))[:] = values
            return 0

        return (_CALLBACK(function),)
