"""A scan as an optimisation problem: data terms, priors, the start, and step sizes."""
