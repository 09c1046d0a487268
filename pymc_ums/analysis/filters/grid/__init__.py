"""A filter and smoother by quadrature, for a scalar state. No move uses it."""
