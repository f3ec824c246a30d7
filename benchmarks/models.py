"""NumPyro models of the simulated tasks, with the true parameters unless they say otherwise."""
