"""Read any model whose states form one Gaussian vector with a banded precision.

There is no list of priors or laws here. All comes from the model's own logp:

1. `membership` chooses the variables that make up the vector.
2. `linearity` proves which parts of the logp are affine in it, and `interpreter` turns those into
   the sparse `entries` of matrices.
3. `decomposition` sorts the rest into squares, which make the Gaussian prior, and observations.
4. `ordering` puts the states in an order with a narrow band, and `assembly` lays out the arrays.
5. `target` is the result.
"""
