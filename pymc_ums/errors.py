"""The package's exceptions."""


class UnsupportedModelError(ValueError):
    """The model is valid PyMC, but the step cannot sample it exactly."""
