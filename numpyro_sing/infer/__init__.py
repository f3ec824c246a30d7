"""Reading a model and fitting it. Private."""
