"""Exact moves, one to a file: from (rng, state) to (state, info). A new move goes here."""
