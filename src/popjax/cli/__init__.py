"""The command line: arguments and printing, and no statistics.

Each command imports what it needs when it runs, so that help and mistakes in the arguments need not wait for JAX.
"""

from popjax.cli.app import main

__all__ = ["main"]
