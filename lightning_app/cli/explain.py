"""`shiftcast explain`: which nodes and covariates drive one node's forecast, in the source and in each target."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import UserError, suggestion
from datamodules.machine.export import write_csv
from datamodules.machine.outputs import begins_with, require_kind, require_no_input


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "shiftcast explain",
        description="Show which nodes drive one node's forecast, and how many links away they are.",
        epilog="--data flags are taken as by `shiftcast test`.",
        allow_abbrev=False,
    )
    parser.add_argument("--ckpt_path", required=True, help="the trained model")
    parser.add_argument("--node", required=True, help="the id of the node to explain")
    parser.add_argument("--top", type=int, default=5, help="how many nodes to name in each domain")
    parser.add_argument("--windows", type=int, default=16, help="how many of each domain's windows to use")
    parser.add_argument("--steps", type=int, default=60, help="GNNExplainer's steps; 0 takes each node away in turn")
    parser.add_argument("--output", type=Path, help="also write the table to this CSV file")
    parser.add_argument("--overwrite", action="store_true", help="also replace a file that is no earlier explanation")
    parser.add_argument("--json", action="store_true", help="print JSON")
    options, rest = parser.parse_known_args(arguments)
    if min(options.top, options.windows) < 1:
        raise UserError("--top or --windows is below 1", "give whole numbers of at least 1")
    table, covariates, leads = _explain(options, rest)
    whole = pd.concat([table, covariates]) if len(covariates) else table
    if options.output is not None:
        write_csv(whole, options.output)
    if options.json:
        print(json.dumps(json.loads(whole.to_json(orient="records")), indent=1))
        return
    print(f"What drives the forecast of node {options.node}\n\n{table.to_string(index=False, float_format='%.4g')}\n")
    for domain, rows in table[(table.node != options.node) & table.hops.notna()].groupby("domain", sort=False):
        print(f"{domain}: the other nodes lie {np.average(rows.hops, weights=rows.effect):.1f} hops away, by effect")
    print("effect: the forecast's mean change when the node's history is held at its training mean")
    if len(leads):
        print(f"\n{leads.drop(columns='node').to_string(index=False, float_format='%.2f')}\n")
        print("weight: the share of a leader's change that reaches this node so many steps later")
    if len(covariates):
        print(f"\n{covariates.to_string(index=False, float_format='%.4g')}\n")
        print("effect: the forecast's mean change when the covariate is shuffled; worth: the growth of its MAE, in %")


def _explain(options: argparse.Namespace, rest: list[str]) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    from lightning_app.cli.lightning_cli import ShiftcastCLI
    from lightning_app.report.console import Console
    from models.analysis.covariate_worth import covariate_worth
    from models.analysis.influence import Influence, hops_from
    from models.hybrid import Hybrid

    built = ShiftcastCLI("test", [f"--ckpt_path={options.ckpt_path}", *rest])
    model, data = built.model, built.datamodule
    if options.output is not None:
        require_no_input(options.output, [*data.input_files(), str(built.run.ckpt_path)], "--output")
        if not options.overwrite:
            require_kind(options.output, "explanation", begins_with("domain", "node", "hops", "effect"), "--output")
    built.run.console = Console(verbose=False)
    built.run.read_for_scoring()
    if options.node not in (nodes := data.prepared.series.nodes):
        fix = f"{suggestion(options.node, nodes)}`shiftcast inspect` shows the ids"
        raise UserError(f"there is no node {options.node!r}", fix)
    rows: list[dict[str, Any]] = []
    covariates: list[dict[str, Any]] = []
    for name, domain in data.prepared.plan.partition.domains.items():
        if domain.detail or options.node not in (windows := data.domain_windows(name)).nodes:
            continue
        batch, node = windows.sample(options.windows), windows.nodes.index(options.node)
        if model.info.covariates:
            covariates += [
                {"domain": name} | row
                for row in covariate_worth(model, windows, data.batch_size_for(windows), node=node)
            ]
        influence, hops = Influence(model, batch, node), hops_from(batch.graph, node)
        masks = influence.masks(options.steps) if options.steps > 0 and influence.differentiable else None
        # The masks shortlist nodes, which spares a forecast for each node of the graph.
        shortlist = (
            list(range(len(batch.nodes)))
            if masks is None
            else masks.argsort(descending=True)[: 3 * options.top].tolist()
        )
        effects = sorted(zip(influence.effects(shortlist).tolist(), shortlist, strict=True), reverse=True)
        for effect, i in (pair for pair in effects[: options.top] if pair[0] > 0):
            rows.append(
                {
                    "domain": name,
                    "node": batch.nodes[i],
                    "hops": None if np.isinf(hops[i]) else hops[i],
                    "effect": effect,
                }
            )
            rows[-1] |= {} if masks is None else {"mask": float(masks[i])}
    if not rows:
        raise UserError(f"{type(model).__name__}'s forecast of this node reads no history", "explain another model")
    table, leads = pd.DataFrame(rows).astype({"hops": "Int64"}), pd.DataFrame()
    if isinstance(model, Hybrid) and len(found := model.leads()) and len(leads := found[found.node == options.node]):
        table["leads_by"] = table.node.map(leads.drop_duplicates("leader").set_index("leader").steps).astype("Int64")
    return table, pd.DataFrame(covariates), leads
