"""The flags of `crossval` and `tune`. All others are those of `fit`."""

from dataclasses import fields
from typing import Any

from lightning_app.cli.config_files import with_switches
from lightning_app.cli.parser import Parser
from lightning_app.report.console import Console
from lightning_app.selection.crossval import Folding, cross_validate
from lightning_app.selection.recipe import Recipe
from lightning_app.selection.tune import Search, search


def crossval(arguments: list[str]) -> None:
    """Train and score a model from several points in time. Run it again to resume."""
    if cross_validate(*_parse(crossval, Folding, arguments), Console()).failures:
        raise SystemExit(1)


def tune(arguments: list[str]) -> None:
    """Search for the settings with the lowest source validation loss. Run it again to resume, or to add a worker."""
    search(*_parse(tune, Search, arguments), Console())


def _parse(command: Any, options: type, arguments: list[str]) -> tuple[Recipe, Any, str | None, bool]:
    description = f"{command.__doc__} Every other flag is one of `shiftcast fit`."
    parser = Parser(prog=f"shiftcast {command.__name__}", description=description)
    parser.add_argument(
        "--run_dir", type=str | None, help="The folder. By default one under runs/, named for the work."
    )
    parser.add_argument("--overwrite", type=bool, default=False, help="Remove the earlier work in it, and begin anew.")
    parser.add_class_arguments(options)
    names = {"-h", "--help", "--run_dir", "--overwrite", *(f"--{each.name}" for each in fields(options))}
    own: list[str] = []
    others: list[str] = []
    into = others
    for word in with_switches(arguments, (*parser.switches, "--overwrite")):
        if word.startswith("--") or word in ("-h", "-c"):
            into = own if word.partition("=")[0] in names else others
        into.append(word)
    parsed = parser.parse_args(own)
    chosen = options(**{each.name: parsed[each.name] for each in fields(options)})
    return Recipe(others), chosen, parsed.run_dir, parsed.overwrite
