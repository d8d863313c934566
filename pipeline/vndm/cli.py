"""The `vndm` command."""

import typer

from vndm.commands.check import check
from vndm.commands.example import example
from vndm.commands.init import init
from vndm.commands.recover import recover

app = typer.Typer(
    help="3D heart wall motion and strain from tagged MRI. For research use.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (recover, check, init, example):
    app.command()(command)
