"""The `shiftcast` command. It imports only what the chosen subcommand needs."""

import pkgutil
import sys

from datamodules.errors import UserError
from datamodules.machine.memory import memory_explained
from lightning_app.cluster.signals import INTERRUPTED, stop_on_sigterm, watch_process
from lightning_app.report.streams import forgiving_output
from lightning_app.shadowing import working_folder_importable

_LIGHTNING_COMMANDS = {
    "fit": "train a model on the source domain, then test it",
    "test": "score a checkpoint on the source and the targets",
    "validate": "compute a checkpoint's validation loss",
    "predict": "forecast past the end of a series",
}
_OTHER_COMMANDS = {  # each names a function that takes the arguments
    "serve": ("lightning_app.predict.server.command:run", "take new rows and give forecasts over HTTP"),
    "crossval": ("lightning_app.selection.commands:crossval", "train and score from several points in time"),
    "tune": ("lightning_app.selection.commands:tune", "search for the settings with the lowest validation loss"),
    "inspect": ("lightning_app.cli.inspection:run", "show how data files are read"),
    "benchmark": ("lightning_app.benchmark.command:run", "run a grid of methods, tasks and seeds, and compare them"),
    "explain": ("lightning_app.cli.explain:run", "show which nodes drive one node's forecast"),
    "list": ("lightning_app.cli.listing:run", "name the models, datasets, splits and presets"),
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
    if command not in _LIGHTNING_COMMANDS | _OTHER_COMMANDS:
        raise UserError(f"there is no command {command!r}", "`shiftcast --help` lists the commands")
    from lightning_app.cli.parser import own_errors, prepare_help

    prepare_help(arguments)
    with working_folder_importable(), memory_explained(), own_errors():
        if command in _OTHER_COMMANDS:
            pkgutil.resolve_name(_OTHER_COMMANDS[command][0])(arguments)
        else:
            from lightning_app.cli.lightning_cli import carry_out

            carry_out(command, arguments)


def main(arguments: list[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    if arguments is None:  # the process is the command's own
        watch_process()
    with forgiving_output(), stop_on_sigterm():
        return _status(*(sys.argv[1:] if arguments is None else arguments) or ["--help"])


def _status(command: str, *rest: str) -> int:
    if command in ("-h", "--help"):
        print(usage())
    elif command == "--version":
        from importlib.metadata import version

        print(f"shiftcast {version('shiftcast')}")
    else:
        try:
            dispatch(command, list(rest))
        except UserError as error:
            print(f"Error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return INTERRUPTED
    return 0
