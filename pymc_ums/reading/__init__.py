"""Read a PyMC model as targets of the direct route and of the filters.

1. `spellings` rewrites each path in its plain form.
2. `membership` finds the `blocks`: the variables that are jointly Gaussian given the others.
3. `description` writes a block's log density as rows of numbers, by the tools of `linear`.
4. `lowering` lays those rows out for one of the core's algebras.
5. `division` chooses a lowering for each block, and the parameters that move with it.
6. `verifier` compares the result with the model's own logp.
"""
