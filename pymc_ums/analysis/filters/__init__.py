"""Integrate the paths out, given the parameters."""
