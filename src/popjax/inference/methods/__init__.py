"""The fitting methods other than the default. Each takes a `Problem` and returns a `Posterior`."""
