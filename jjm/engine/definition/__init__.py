"""What a model is: its parameters, observations, priors and bounds."""
