"""Compile a loop from its source text, and keep the result across processes."""

import hashlib
import inspect
import os
import sys
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

from pymc_ums.core.numerics import jit, simd, special

HEADER = """\
import math
import numpy as np
from pymc_ums.core.numerics import simd, special
"""


@cache
def library() -> bytes:
    """For a loop's key: Numba's cache does not notice a change in a function that it calls."""
    return "".join(map(inspect.getsource, (jit, simd, special))).encode()


@cache
def compiled(source: str, signature: tuple[Any, ...], folder: Path) -> ModuleType:
    """The module of ``source``, with its function ``loop`` compiled.

    Numba's cache needs a file, which goes in ``folder``.
    """
    text = HEADER + source
    name = f"pymc_ums_loop_{hashlib.sha256(library() + text.encode()).hexdigest()[:32]}"
    file = folder / f"{name}.py"
    module = sys.modules[name] = ModuleType(name)
    exec(compile(text, file, "exec"), module.__dict__)
    loop = (
        jit.in_place(module.loop) if _store(file, text) else numba.njit(**jit.OPTIONS)(module.loop)
    )
    loop.compile(signature)
    loop.disable_compile()
    vars(module)["loop"] = loop
    return module


def _store(file: Path, text: str) -> bool:
    try:
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=file.parent, delete=False) as draft:
                draft.write(text)
            os.replace(draft.name, file)
    except OSError:
        return False
    return True
