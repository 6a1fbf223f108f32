"""What is sampled: priors, coordinates, the forms of a likelihood, and quantities."""
