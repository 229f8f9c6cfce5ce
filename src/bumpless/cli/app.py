"""The `bumpless` program: finds its commands, and turns errors into messages and exit statuses.

Each module of `commands` has one function, `command`, and gives it its name. So that `--help` is
quick, a module imports the library inside that function.
"""

from __future__ import annotations

import atexit
import gc
import importlib
import os
import pkgutil
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from bumpless import __version__
from bumpless.cli import commands
from bumpless.cli.printing import printable
from bumpless.model.errors import BumplessError, InputError, at_place

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_FEW_RUNS = ("run", "compare", "replay", "list", "show")
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_LISTED_FIRST = ("run", "compare", "list", "show")


def main(arguments: Sequence[str] | None = None) -> int:
    """Carry out a command line, by default that of this process, and return its exit status."""
    if arguments is None:
        _spare_the_collector(sys.argv[1:2])
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console's code page may lack "→"
    try:
        try:
            _build_app(arguments)(arguments, prog_name="bumpless")
        finally:
            sys.stdout.flush()
    except SystemExit as ending:
        return int(ending.code or 0)
    except BumplessError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        print("error: out of memory; ask for fewer records or runs", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes again on exit
        return FAILED
    return 0


def _build_app(arguments: Sequence[str]) -> typer.Typer:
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


def _spare_the_collector(command: Sequence[str]) -> None:
    """Imports and compilation make many objects and little garbage, and the exit frees them all anyway.

    Commands that make many runs collect as usual, since their garbage may hold trajectories.
    """
    if set(command) <= set(_FEW_RUNS):
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bumpless {__version__}")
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
        from bumpless.scenarios import catalogue

        with at_place("--add-plant"):
            catalogue.add_plant(source)
