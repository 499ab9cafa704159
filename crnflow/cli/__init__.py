"""The command line: arguments in, files and messages out."""

from crnflow.cli._commands import main

__all__ = ["main"]
