"""From a scenario to its flights: one, a batch, or a step at a time."""
