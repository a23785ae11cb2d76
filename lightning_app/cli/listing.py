"""`shiftcast list`."""

import argparse

from lightning_app.cli import catalog

_KINDS = ("models", "datasets", "splits", "presets")
_ABILITIES = {"transferable": "T", "reads_covariates": "C", "own_quantiles": "Q"}
_LEGEND = """  T: transfers to another network. C: reads covariates. Q: gives its own quantiles.
  A small letter: it depends on the model's settings."""


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("shiftcast list", description="Name the models, datasets, splits and presets.")
    parser.add_argument("kind", nargs="?", choices=_KINDS)
    chosen = parser.parse_args(arguments).kind
    for kind in [chosen] if chosen else _KINDS:
        entries = _entries(kind)
        width = max(map(len, entries))
        print(
            kind.capitalize(),
            *(f"  {name:<{width}}  {summary}".rstrip() for name, summary in entries.items()),
            *[_LEGEND] * (kind == "models"),
            "",
            sep="\n",
        )


def _entries(kind: str) -> dict[str, str]:
    if kind == "presets":  # a preset's first comment describes it
        first_lines = {
            name: path.read_text(encoding="utf-8").partition("\n")[0] for name, path in catalog.presets().items()
        }
        return {name: line[2:] if line.startswith("# ") else "" for name, line in first_lines.items()}
    if kind == "datasets":
        from datamodules.datasets.base import datasets

        return {name: (dataset.__doc__ or "").partition("\n")[0] for name, dataset in datasets().items()}
    if kind == "splits":
        return {name: entry.summary for name, entry in catalog.subclasses("Split").items()}
    return {name: f"{_abilities(entry)}  {entry.summary}" for name, entry in catalog.subclasses("Forecaster").items()}


def _abilities(entry: catalog.Entry) -> str:
    marks = ((letter, catalog.declared(entry, attribute)) for attribute, letter in _ABILITIES.items())
    return " ".join({True: letter, None: letter.lower(), False: "-"}[has] for letter, has in marks)
