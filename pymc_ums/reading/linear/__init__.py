"""Prove which parts of a graph are affine in the states, and write those as sparse matrices."""
