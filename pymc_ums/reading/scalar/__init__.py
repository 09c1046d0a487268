"""Read a path whose observations each see one state."""
