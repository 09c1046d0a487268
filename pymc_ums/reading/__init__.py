"""From a PyMC model to the plain description that the core samples."""
