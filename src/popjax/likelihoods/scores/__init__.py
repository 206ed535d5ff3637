"""The likelihood given the normal score behind every draw: one pass through the years, and no filter."""
