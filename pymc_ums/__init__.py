"""An exact, fast PyMC step method for models with a latent AR(1) path."""
