"""How far draws can be trusted. `verdict` is the one place that decides it."""
