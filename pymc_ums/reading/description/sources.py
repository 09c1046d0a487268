"""Choose the arrays of log densities from which a block's description is read."""

from collections.abc import Sequence
from dataclasses import fields
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_ums.core.numerics.jit import Index
from pymc_ums.families import Law, Piece
from pymc_ums.reading.blocks import Block
from pymc_ums.reading.description.links import LinkReader
from pymc_ums.reading.graphs.bounds import walls
from pymc_ums.reading.graphs.evaluation import has_draws, without_draws
from pymc_ums.reading.graphs.questions import as_float
from pymc_ums.reading.graphs.staging import shared_data
from pymc_ums.reading.graphs.summands import summands
from pymc_ums.reading.linear.linearity import Kind

_USE_FAMILIES = True  # tests turn it off, to compare the two ways of reading


class Family(NamedTuple):
    """A law that has a fast path, in graphs of the value variables."""

    law: Law
    pieces: list[Piece]  # in which a missing value is not active


class Source(NamedTuple):
    """An array of log densities of a variable or Potential; or the predictor of its `Family`."""

    variable: Variable
    graph: Variable
    whole: bool = True  # does each element stay one row? If not, its squares join the prior.
    data: Variable | None = None  # if the elements are observations: NaN where they are missing
    family: Family | None = None
    rows: Index | None = None  # the elements that count; by default, all that are not missing


class Sources(NamedTuple):
    """A model's log density, with some missing values integrated out."""

    seeing: list[Source]
    rest: list[Variable]  # the terms that are free of the states


def by_term(block: Block, leaves: Sequence[Variable]) -> Sources:
    """The terms of the logp as they stand. Of those of the ``leaves``, only the bounds are left."""
    model, terms = block.model, {x: y for x, y in block.logp.terms.items() if x not in leaves}
    for rv in leaves:
        if bounds := walls(model, rv):
            terms[rv] = pt.add(*(x.sum() for x in bounds), 0.0)
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    sees = block.linearity.sees
    seeing = [Source(x, term, False, data.get(x)) for x, term in terms.items() if sees(term)]
    return Sources(seeing, [term for term in terms.values() if not sees(term)])


def by_observation(block: Block, leaves: Sequence[Variable]) -> Sources:
    """The same for a lone path, without its own law, and with a row for each observation."""
    model, terms, sees = block.model, block.logp.terms, block.linearity.sees
    found = Sources([], [y for x, y in terms.items() if x not in (block.path, *block.children)])
    for x in block.children:
        fast = _by_family(block, x)
        if x in leaves:  # a family's link keeps each parameter's sign, whatever the path
            for bound in walls(model, x):
                if sees(bound) and not fast:
                    found.seeing.append(Source(x, pt.atleast_1d(bound)))
                else:
                    found.rest.append(bound)
        elif fast:
            found.seeing.append(fast)
        elif x in model.observed_RVs:
            found.seeing.append(_observed(block, x))
        else:
            arrays = summands(terms[x], sees) if x in model.potentials else [terms[x]]
            found.seeing.extend(Source(x, pt.atleast_1d(array)) for array in arrays)
    return found


def law_fields(law: Law) -> dict[str, Variable]:
    """The fields of a law that hold graphs."""
    values = {field.name: getattr(law, field.name) for field in fields(law)}
    return {name: as_float(value) for name, value in values.items() if value is not None}


def law_and_data(model: Model, rv: Variable) -> tuple[Variable, Variable]:
    """An observed variable's law in terms of value variables, and its data with NaN if missing."""
    law, y = rv.owner.op.make_node(*rv.owner.inputs).outputs[rv.index], model.rvs_to_values[rv]
    return _undivided(model, law, as_float(y))


def _undivided(model: Model, law: Variable, y: Variable) -> tuple[Variable, Variable]:
    """If PyMC has split a variable for imputation, this part with NaN for the other."""
    if isinstance(law.owner.op, PartialObservedRV):
        whole, missing = law.owner.inputs[:2]
        present = missing if law.index else ~missing
        law, y = whole, pt.full(missing.shape, np.nan, dtype="float64")[present].set(y)
    return model.replace_rvs_by_values([law])[0], y


def _by_family(block: Block, rv: Variable) -> Source | None:
    """None if no family takes this law with this link."""
    model, kind = block.model, block.linearity.kind
    if not _USE_FAMILIES or rv in model.potentials:
        return None
    if rv in model.observed_RVs:
        law_of, y = law_and_data(model, rv)
        present = ~pt.isnan(y)
    else:
        (copy, transform), value = block.sampled_as(rv), as_float(model.rvs_to_values[rv])
        if not isinstance(transform, LogTransform | None):
            return None
        law_of, y = _undivided(model, copy, value if transform is None else pt.exp(value))
        is_part = isinstance(rv.owner.op, PartialObservedRV)
        present = rv.owner.inputs[1] if is_part else pt.ones((), bool)
    if (found := LinkReader(block.linearity.sees).read(law_of, y)) is None:
        return None
    eta, law = found
    pieces = [Piece(x, tuple(map(as_float, own)), present & on) for x, own, on in law.pieces()]
    free, fixed = [*law_fields(law).values()], [*law.data(), *(x.active for x in pieces)]
    if kind(eta) != Kind.AFFINE or any(map(block.linearity.sees, free)) or any(map(kind, fixed)):
        return None
    return None if has_draws([eta, *free]) else Source(rv, eta, True, y, Family(law, pieces))


def _observed(block: Block, rv: Variable) -> Source:
    """Its logp is 0 for a missing value."""
    (law, y), logp = law_and_data(block.model, rv), block.logp.terms[rv]
    value = block.model.rvs_to_values[rv]
    if isinstance(rv.owner.op, PartialObservedRV):
        (logp,) = without_draws([pm.logp(law, _filled(y).astype(law.dtype), warn_rvs=False)])
    elif value.dtype.startswith("float") and shared_data([value]):
        logp = graph_replace(logp, {value: _filled(value)}, strict=False)
    if logp.ndim == y.ndim:
        logp = pt.where(pt.isnan(y), 0.0, logp)
    return Source(rv, pt.atleast_1d(logp), True, pt.atleast_1d(y))


def _filled(y: Variable) -> Variable:
    """With another observation for each NaN, which could else reach a predictor, as in y - h."""
    flat = pt.concatenate([y.ravel(), pt.ones(1, y.dtype)])
    other = flat[pt.argmin(pt.isnan(flat))]
    return pt.where(pt.isnan(y), other, y)
