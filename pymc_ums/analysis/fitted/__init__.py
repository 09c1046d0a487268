"""A fitted model: its variables, what in it runs over time, and its draws."""
