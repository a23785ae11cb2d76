"""Faults on the 16-machine, 68-bus New York and New England grid, simulated with the `tops` package.

Buses carry the numbers of the DeepGraphONet paper's Figure 4, which differ from those of `tops`.
"""

from dataclasses import dataclass
from functools import cache
from math import ceil
from typing import Any

import numpy as np

from datamodules.errors import UserError
from datamodules.graph import Graph

BUSES = 68
CLEARED, END, SAMPLE = 2.0, 7.0, 0.01  # seconds
SAMPLES = round((END - CLEARED) / SAMPLE)
_STEP = 0.005  # of the integrator
_SHORT_CIRCUIT = 1e6  # an admittance, per unit
_SWAPPED = {**{bus: bus + 52 for bus in range(1, 17)}, 17: 37, 18: 52}
_PAPER_NUMBER = _SWAPPED | {theirs: ours for ours, theirs in _SWAPPED.items()}


@dataclass(frozen=True)
class Fault:
    """A short circuit at `bus` for `duration` seconds, cleared by tripping the line from there to `far_bus`."""

    bus: int
    far_bus: int
    duration: float


def draw_fault(seed: int, trial: int) -> Fault:
    """A fault of 50 to 150 ms at either end of a line whose loss leaves the grid in one piece."""
    rng = np.random.default_rng([seed, trial])
    bus, far_bus = rng.permutation(rng.choice(_trippable_lines())).tolist()
    return Fault(bus, far_bus, float(rng.uniform(0.05, 0.15)))


def bus_graph() -> Graph:
    """The lines and transformers, in both directions. Bus b is node b - 1."""
    return _graph(_ends("lines") + _ends("transformers"))


def simulate(fault: Fault | None, samples: int = SAMPLES) -> tuple[np.ndarray, bool]:
    """Voltage magnitudes `[sample, bus]` per unit after the fault is cleared, and whether the machines kept in step.

    The grid rests until the fault begins, so integration starts there.
    """
    system = _system()
    from tops.solvers import ModifiedEulerDAE

    machines, row = system.gen["GEN"], {_number(name): i for i, name in enumerate(system.buses["name"])}
    terminals = machines.bus_idx_red["terminal"]

    def integrator(state: np.ndarray, admittance: np.ndarray, step: float) -> Any:
        impedance = np.linalg.inv(admittance)[:, terminals]  # constant between two events; tops would solve each step

        def voltages(time: float, state: np.ndarray) -> np.ndarray:
            return impedance @ machines.current_injections(state, None)[1]

        return ModifiedEulerDAE(system.state_derivatives, voltages, 0, state, dt=step)

    state = system.x_0
    if fault is not None:
        shorted, steps = system.y_bus_red.toarray(), ceil(fault.duration / _STEP)
        shorted[row[fault.bus], row[fault.bus]] += _SHORT_CIRCUIT
        solver = integrator(state, shorted, fault.duration / steps)
        for _ in range(steps):
            solver.step()
        state, lines = solver.x, system.lines["Line"]
        line = [set(ends) for ends in _ends("lines")].index({fault.bus, fault.far_bus})
        lines.event(system, lines.par["name"][line], "disconnect")

    solver = integrator(state, system.y_bus_red.toarray(), _STEP)
    magnitudes, widest = np.empty((samples, BUSES), np.float32), 0.0
    for sample in range(samples):
        for _ in range(round(SAMPLE / _STEP)):
            solver.step()
        magnitudes[sample] = np.abs(solver.v)
        widest = max(widest, np.ptp(machines.angle(solver.x, None) - machines.angle(system.x_0, None)))
    # A machine that has gained a whole turn on another has slipped a pole.
    return magnitudes[:, [row[bus] for bus in range(1, BUSES + 1)]], bool(widest < 2 * np.pi)


def _case() -> dict[str, Any]:
    try:
        from tops.ps_models import ieee68
    except ImportError:
        raise UserError(
            "the 68-bus grid is simulated with the package tops, which is not installed",
            "run `pip install tops==0.3.0`, which is the extra shiftcast[grid]",
        ) from None
    return ieee68.load()


def _system() -> Any:
    """The case at rest, mended and given controllers."""
    case = _case()
    from tops.dynamic import PowerSystemModel

    case["loads"] = [load for load in case["loads"] if load[2] or load[3]]  # a load of no power gives NaN
    case["transformers"][0][-1] = "ratio_to"  # the case has its taps on the wrong winding
    columns, *rows = case["generators"]["GEN"]
    machines = [dict(zip(columns, row, strict=True)) for row in rows]

    def on_each_machine(**settings: Any) -> list[list[Any]]:
        names = [machine["name"] for machine in machines]
        values = (np.broadcast_to(value, len(names)).astype(float).tolist() for value in settings.values())
        return [["name", "gen", *settings], *map(list, zip(names, names, *values, strict=True))]

    # The case states no ratings, only per-unit bases far below the dispatch, which therefore serves as the rating.
    rating = np.array([machine["P"] / machine["S_n"] for machine in machines])
    case["gov"] = {"TGOV1": on_each_machine(R=0.05 / rating, D_t=0, V_min=0, V_max=2 * rating, T_1=0.2, T_2=1, T_3=2)}
    case["avr"] = {"SEXS": on_each_machine(K=100, T_a=2, T_b=10, T_e=0.05, E_min=-5, E_max=5)}
    case["pss"] = {"STAB1": on_each_machine(K=200, T=10, T_1=0.15, T_2=0.15, T_3=0.04, T_4=0.04, H_lim=0.1)}
    system = PowerSystemModel(case)
    system.init_dyn_sim()
    return system


def _number(name: str) -> int:
    return _PAPER_NUMBER.get(int(name), int(name))


def _ends(kind: str) -> list[tuple[int, int]]:
    return [(_number(branch[1]), _number(branch[2])) for branch in _case()[kind][1:]]


def _graph(branches: list[tuple[int, int]]) -> Graph:
    source, target = np.array(branches).T - 1
    return Graph.from_edges(BUSES, source, target).undirected()


@cache
def _trippable_lines() -> list[tuple[int, int]]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    lines, transformers = _ends("lines"), _ends("transformers")

    def islands_without(line: tuple[int, int]) -> int:
        graph = _graph([other for other in lines if other != line] + transformers)
        return connected_components(coo_array((graph.weight, graph.edge_index), shape=(BUSES, BUSES)))[0]

    return [line for line in lines if islands_without(line) == 1]
