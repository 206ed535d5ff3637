"""What follows from a model or a fit: diagnoses, demography, forecasts, checks and comparisons."""
