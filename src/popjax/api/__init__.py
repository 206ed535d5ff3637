"""The friendly calls: they read files, check input, show progress and raise."""
