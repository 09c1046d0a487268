"""The life of a chain, and the sweep of each method."""
