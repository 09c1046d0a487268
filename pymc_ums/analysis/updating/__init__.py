"""Take new data into a fit."""
