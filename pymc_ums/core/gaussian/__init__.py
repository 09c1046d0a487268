"""Gaussian algebra: factorise, solve, whiten and draw. A new kind of state goes here."""
