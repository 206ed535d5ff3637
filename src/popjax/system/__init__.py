"""A model joined to its data, as the state-space system that likelihoods run."""
