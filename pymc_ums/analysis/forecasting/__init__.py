"""Carry a fitted model on into the future."""
