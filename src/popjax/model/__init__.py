"""Population models: classes, rates, draws, processes and observations, compiled to a state-space system."""
