"""`shiftcast inspect`: what was read, and how. It imports neither torch nor Lightning."""

import json
from typing import Any, get_args

import numpy as np

from datamodules.covariates.checks import summary
from datamodules.errors import UserError, some
from datamodules.graph import Graph
from datamodules.groups import Groups
from datamodules.readings import blocks, moments
from datamodules.schema import Role, Schema
from datamodules.series import Series
from datamodules.settings import DataSettings
from datamodules.stored.guard import check_classes
from datamodules.windows.origins import plan_windows
from lightning_app.cli import catalog
from lightning_app.cli.config_files import read_config, split_configs
from lightning_app.cli.parser import Parser, prepare_help


def run(arguments: list[str]) -> None:
    prepare_help(arguments)
    files, flags = split_configs(arguments)
    parser = Parser(prog="shiftcast inspect", description="Show how data files are read.")
    parser.add_argument("--config", action="config", help="A preset or config file, of which `data` is used.")
    parser.add_argument("--json", action="store_true", help="Print JSON.")
    parser.add_class_arguments(DataSettings, "data")
    configs = [{"data": read_config(file).get("data", {})} for file in files]
    for config, file in zip(configs, files, strict=True):
        check_classes(config, file)
    catalog.import_named(" ".join([json.dumps(configs), *flags]), packages=("datamodules",))
    parsed = parser.parse_layers(configs, flags, {})
    settings = parser.instantiate(parsed).data
    series, graph = settings.load()
    facts = describe(series, graph, settings)
    print(json.dumps(facts, indent=1) if parsed.json else _in_words(facts, series, graph, settings))
    if not parsed.json:
        print(*(f"  {note}" for note in (*series.notes, *graph.notes, *_hints(series, settings))), sep="\n")
        if facts["warnings"]:
            print("Warnings", *(f"  {warning}" for warning in facts["warnings"]), sep="\n")


def describe(series: Series, graph: Graph, settings: DataSettings) -> dict[str, Any]:
    """The facts that `--json` prints. Only the schema and the warnings depend on how the files were saved."""
    found = moments(series.values, settings.missing)
    observed = int(found.count.sum())
    start, end = (str(time) if series.dated else float(time) for time in (series.times[0], series.times[-1]))
    try:
        plan = plan_windows(series, graph, settings)
        windows: Any = {"train": len(plan.train)} | {name: len(origins) for name, origins in plan.domains.items()}
    except UserError as error:
        windows = error.cause
    return {
        "steps": len(series),
        "nodes": len(series.nodes),
        "channels": len(series.channels),
        "start": start,
        "end": end,
        "frequency": series.frequency,
        "missing": series.values.size - observed,
        "mean": float(f"{(found.mean * found.count).sum() / observed:.8g}") if observed else None,
        "edges": graph.num_edges,
        "isolated": len(graph.isolated),
        "windows": windows,
        **({"covariates": [summary(each, series) for each in series.covariates]} if series.covariates else {}),
        **({"groups": _sizes_of_groups(series.groups, series.nodes)} if series.groups is not None else {}),
        "schema": settings.schema and settings.schema.state(),
        "warnings": [*series.warnings, *graph.warnings],
    }


def _sizes_of_groups(groups: Groups, nodes: tuple[str, ...]) -> dict[str, int]:
    names, places = groups.among(nodes)
    return dict(zip(names, np.bincount(places[places >= 0]).tolist(), strict=True))


def _in_words(facts: dict[str, Any], series: Series, graph: Graph, settings: DataSettings) -> str:
    windows, lone = facts["windows"], [series.nodes[i] for i in graph.isolated]
    lines = {
        "Data": settings.title,
        "Steps": f"{facts['steps']:,} of {series.frequency}, from {facts['start']} to {facts['end']}",
        "Nodes": f"{facts['nodes']:,}: {some(series.nodes)}",
        "Channels": some(series.channels),
        "Values": f"mean {facts['mean']}; {facts['missing']:,} missing ({facts['missing'] / series.values.size:.2%})",
        "Links": f"{graph.num_edges:,}; {len(lone):,} isolated nodes" + (f": {some(lone)}" if lone else ""),
        "Windows": f"{settings.history} steps in, {settings.horizon} out; "
        + (windows if isinstance(windows, str) else ", ".join(f"{name} {n:,}" for name, n in windows.items())),
    }
    if "covariates" in facts:
        lines["Inputs"] = ", ".join(f"{each['name']} ({each['kind']})" for each in facts["covariates"])
    if "groups" in facts:
        lines["Groups"] = some([f"{name} ({count:,})" for name, count in facts["groups"].items()])
    if series.trajectories is not None:
        lines["Steps"] += f", in {len(series.trajectories.names):,} trajectories"
    shown = [f"{name:<9} {text}" for name, text in lines.items()]
    if settings.schema is not None:
        shown += ["Schema", *(f"  {name:<11} {text}" for name, text in _decisions(settings.schema).items() if text)]
    return "\n".join([*shown, "Notes"])


def _decisions(schema: Schema) -> dict[str, object]:
    """A schema in words. What does not apply is blank."""
    layout, clock = schema.layout, schema.layout.clock
    zones = [f"written in {clock.zone}"] * bool(clock.zone) + [f"local to {clock.timezone}"] * bool(clock.timezone)
    codes = [f"{code:g} in {name!r}" for name, codes in schema.codes.items() for code in codes]
    return {
        **{role: some(layout.having(role), 8) for role in get_args(Role)},
        "across": layout.across,
        "axes": ", ".join(layout.axes),
        "time format": clock.format,
        "date order": clock.order,
        "zone": ", ".join(zones),
        "frequency": schema.grid.frequency,
        "decimal": layout.decimal,
        "missing": ", ".join([*codes, *map(repr, layout.na_values)]),
        "validity": some(layout.validity),
        "left out": some([*schema.left_out, *schema.left_out_channels]),
    }


def _hints(series: Series, settings: DataSettings) -> list[str]:
    if settings.missing is not None:
        return [f"{settings.missing:g} is read as missing."]
    zeros = sum(np.count_nonzero(series.values[block] == 0) for block in blocks(series.values))
    return (
        [f"{zeros:,} values are 0 and count as readings. If they are outages, add --data.missing 0."] if zeros else []
    )
