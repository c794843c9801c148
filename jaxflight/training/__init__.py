"""Training the inputs of a scenario by gradient, over its dispersed flights."""
