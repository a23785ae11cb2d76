"""The `shiftcast` command. It imports only what the chosen subcommand needs."""

import importlib
import os
import sys

from datamodules.errors import UserError

_LIGHTNING_COMMANDS = {
    "fit": "train a model on the source domain, then test it",
    "test": "score a checkpoint on the source and the targets",
    "validate": "compute a checkpoint's validation loss",
    "predict": "forecast past the end of a series",
}
_OTHER_COMMANDS = {  # each module has run(arguments)
    "inspect": ("lightning_app.inspection", "show how data files are read"),
    "benchmark": ("lightning_app.benchmark.command", "run a grid of methods, tasks and seeds, and compare them"),
    "explain": ("lightning_app.explain", "show which nodes drive one node's forecast"),
    "list": ("lightning_app.listing", "name the models, datasets, splits and presets"),
}


def usage() -> str:
    summaries = _LIGHTNING_COMMANDS | {name: summary for name, (_, summary) in _OTHER_COMMANDS.items()}
    commands = "\n".join(f"  {name:<10} {summary}" for name, summary in summaries.items())
    return (
        f"usage: shiftcast COMMAND [flags]\n\nForecasting on networks when conditions change.\n\n{commands}\n\n"
        "Try:  shiftcast fit --config demo\n      shiftcast fit --data.series readings.csv --data.edges links.csv\n"
        "`shiftcast COMMAND --help` lists a command's flags."
    )


def dispatch(command: str, arguments: list[str]) -> None:
    """Run one command. A user's mistake raises UserError."""
    for package in ("models", "callbacks"):  # an editable install's packages are found only after the whole path
        importlib.import_module(package)
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # last, so that a user's own models.py cannot shadow our package
    try:
        if command in _LIGHTNING_COMMANDS:
            from lightning_app.cli import ShiftcastCLI

            ShiftcastCLI(command, arguments)
        elif command in _OTHER_COMMANDS:
            importlib.import_module(_OTHER_COMMANDS[command][0]).run(arguments)
        else:
            raise UserError(f"there is no command {command!r}", "`shiftcast --help` lists the commands")
    except (ValueError, TypeError) as error:  # the parser wraps what a constructor raises
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, UserError):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        raise cause from None


def main(arguments: list[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(usage())
    elif command == "--version":
        from importlib.metadata import version

        print(f"shiftcast {version('shiftcast')}")
    else:
        try:
            dispatch(command, rest)
        except UserError as error:
            print(f"Error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
