"""Priors, and the map from unconstrained points to named parameters."""
