"""Passes that make a traced program smaller or faster, whatever model it came from."""
