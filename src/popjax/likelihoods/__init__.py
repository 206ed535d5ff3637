"""Ways to work out a system's likelihood. Each meets the interface in `base.py`."""
