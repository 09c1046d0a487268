"""The approximations to the path's posterior, which propose a path and whiten it."""
