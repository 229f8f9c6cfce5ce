"""Finds the commands, and the options that come before one.

Each module of `commands` has one function, `command`, and gives it its name. So that `--help` is
quick, a module reaches the library through the lazy `bumpless` package, or imports it inside a function.
"""

import importlib
import pkgutil
from collections.abc import Sequence
from typing import Annotated

import typer

import bumpless as bl
from bumpless.cli import commands
from bumpless.model.errors import at_place

_LISTED_FIRST = ("run", "compare", "list", "show")


def build_app(arguments: Sequence[str]) -> typer.Typer:
    """The program with the commands that `arguments` name; without any, with a mere listing of all."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_program)
    found = [module.name for module in pkgutil.iter_modules(commands.__path__) if module.name[0] != "_"]
    wanted = [name for name in found if name in arguments]
    for name in wanted or dict.fromkeys((*_LISTED_FIRST, *found)):
        command = importlib.import_module(f"{commands.__name__}.{name}").command
        app.command(name, help=command.__doc__)(command if wanted else lambda: None)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bumpless {bl.__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
    add_plant: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE.py:FUNCTION", help="Make your own plant known, by running this function."),
    ] = None,
) -> None:
    """When a valve or a sensor fails, does the plant stay up, and what should its control switch to?

    Try: bumpless compare S4-unreconfigured S4 --plot purge.png
    """
    for source in add_plant or ():
        with at_place("--add-plant"):
            bl.add_plant(source)
