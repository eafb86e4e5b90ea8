"""The command. Start at `commands`; `fit` has a module of its own."""

from robustdesign.cli.commands import app, main

__all__ = ["app", "main"]
