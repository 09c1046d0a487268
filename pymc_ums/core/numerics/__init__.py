"""Compilation, vector maths, finite differences and Newton ascent. No statistics."""
