"""The command line."""

from clusterfx.cli.commands import main

__all__ = ["main"]
