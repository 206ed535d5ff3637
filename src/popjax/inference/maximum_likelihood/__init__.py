"""Maximum likelihood: by gradients of a cheap likelihood, or by particles alone; and profiles."""
