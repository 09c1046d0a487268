"""Log-likelihoods as functions of a linear predictor, and their normal mixtures."""
