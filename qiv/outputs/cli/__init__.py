"""The ``qiv`` command. Its modules import numerical libraries only once a command runs."""

import os
import sys
from typing import Any

import click

from qiv import __version__
from qiv.outputs.cli.discover import discover
from qiv.outputs.cli.fit import fit
from qiv.outputs.cli.studies import reproduce, simulate

__all__ = ["main"]


class Literal(click.Group):
    """Takes its arguments as typed. On Windows, click would turn `--na "*"` into file names."""

    def main(self, args: Any = None, *more: Any, **settings: Any) -> Any:
        if args is None and os.name == "nt":  # whose shells leave the home folder to the program
            homes = ("~/", "~\\")
            args = [os.path.expanduser(a) if a.startswith(homes) else a for a in sys.argv[1:]]
        return super().main(args, *more, **settings)


@click.group(cls=Literal, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, "--version", prog_name="qiv")
def main() -> None:
    """Estimates, intervals and predictions for a regression whose dropped predictors still matter.

    \b
    To try it:
      qiv simulate --out example.csv
      qiv fit example.csv --response y

    Results go to standard output; progress, notes and errors go to standard error. Bad input
    exits with status 2.
    """


main.add_command(fit)
main.add_command(discover)
main.add_command(simulate)
main.add_command(reproduce)
