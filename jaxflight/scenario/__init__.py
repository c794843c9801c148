"""What a user declares: inputs by dotted name, phases, checks and the names of outputs."""
