"""The numerical core: arrays in, arrays out. Nothing here knows PyMC."""
