"""The command line: arguments and printing, and no statistics."""

from popjax.cli.app import main

__all__ = ["main"]
