"""Free parameters, their values and their priors."""
