"""Each private name of PyMC that we use is still there, and only one module names them."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest
from pymc.sampling import mcmc
from pymc.step_methods.compound import BlockedStep

from pymc_ums import pymc_private


@pytest.mark.parametrize(("module", "name"), pymc_private.IMPORTED.values())
def test_imported(module, name):
    assert hasattr(importlib.import_module(module), name), f"{module}.{name} has gone"


@pytest.mark.parametrize("name", pymc_private.OVERRIDDEN)
def test_overridden(name):
    assert hasattr(BlockedStep, name), f"BlockedStep.{name} has gone"


@pytest.mark.parametrize(("function", "names"), pymc_private.LOCALS.items())
def test_local_variables(function, names):
    code = inspect.unwrap(getattr(mcmc, function)).__code__
    gone = set(names) - {*code.co_varnames, *code.co_cellvars}
    assert not gone, f"{function} no longer has {gone}"


def test_no_other_module_imports_a_private_name():
    found = [
        f"{file.name}: {node.module}.{alias.name}"
        for file in Path(pymc_private.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("pymc.", "pytensor"))
        for alias in node.names
        if "._" in f"{node.module}.{alias.name}"
    ]
    assert not found
