"""The one description of a block's log density, in `rows`, and the `reader` that writes it."""
