"""The `vndm` command."""

from typing import Annotated

import typer

from vndm import __version__
from vndm.commands.check import check
from vndm.commands.cohort import cohort
from vndm.commands.compare import compare
from vndm.commands.example import example
from vndm.commands.init import init
from vndm.commands.recover import recover
from vndm.commands.segment import segment
from vndm.commands.upgrade import upgrade

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (recover, cohort, compare, check, segment, init, upgrade, example):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"vndm {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """3D heart wall motion and strain from tagged MRI. For research use."""
