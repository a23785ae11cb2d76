import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from datamodules.datasets.ieee68 import Ieee68
from datamodules.errors import UserError
from datamodules.simulators import grid
from datamodules.simulators.trials import cached_trials
from datamodules.splits.subgraph import Subgraph
from tests.support import metrics_of, on_two_ranks

SIMULATE = grid.simulate


@pytest.fixture
def faults(monkeypatch):
    """Shortens each trajectory to three samples, and lists the faults that this process simulates."""
    seen = []
    monkeypatch.setattr(grid, "SAMPLES", 3)
    monkeypatch.setattr(grid, "simulate", lambda fault: seen.append(fault) or SIMULATE(fault, 3))
    return seen


def noted(log, number):
    with log.open("a") as file:
        print(number, os.getpid(), file=file)
    return {"square": np.array(number**2)}


def test_the_undisturbed_grid_stays_flat():
    voltage, stable = grid.simulate(None, 100)
    assert stable
    assert np.ptp(voltage, axis=0).max() < 1e-6
    assert 0.97 < voltage.min() < voltage.max() < 1.11
    assert voltage[0, 52:55] == pytest.approx([1.045, 0.98, 0.983])  # the set points of generators 1 to 3


def test_a_fault_matches_the_stock_solver_of_tops():
    from tops.solvers import ModifiedEulerDAE

    system = grid._system()
    state, bus = system.x_0, 67  # the paper's bus 16 is the 68th of tops
    for short_circuit, steps in ((1e6, 10), (0, 20)):
        system.y_bus_red_mod = system.y_bus_red_mod.tolil()
        system.y_bus_red_mod[bus, bus] = short_circuit
        if not short_circuit:
            system.lines["Line"].event(system, "L21-68", "disconnect")
        solver = ModifiedEulerDAE(system.state_derivatives, system.solve_algebraic, 0, state, dt=0.005)
        for _ in range(steps):
            solver.step()
        state = solver.x
    voltage, _ = grid.simulate(grid.Fault(16, 21, 0.05), 10)
    assert voltage[-1, [15, 20]] == pytest.approx(abs(solver.v[[67, 20]]), abs=1e-6)
    assert np.ptp(voltage[:, 15]) > 0.01


def test_a_long_fault_beside_a_machine_is_flagged():
    assert not grid.simulate(grid.Fault(29, 28, 0.3), 60)[1]
    assert grid.simulate(grid.Fault(29, 28, 0.05), 60)[1]


def test_faults_are_seeded_and_never_island_the_grid():
    drawn = [grid.draw_fault(0, trial) for trial in range(600)]
    lines = {frozenset((fault.bus, fault.far_bus)) for fault in drawn}
    assert len(lines) == 62
    assert not lines & {frozenset((16, 19)), frozenset((23, 59))}
    assert all(0.05 <= fault.duration <= 0.15 for fault in drawn)
    assert drawn[3] == grid.draw_fault(0, 3) != grid.draw_fault(1, 3)


def test_an_interrupted_simulation_resumes_to_the_same_data(faults, tmp_path, monkeypatch):
    whole, _ = Ieee68(4, workers=1).load(tmp_path / "whole")
    faults.clear()
    simulate = grid.simulate

    def interrupted(fault):
        if len(faults) == 2:
            raise KeyboardInterrupt
        return simulate(fault)

    with monkeypatch.context() as patch:
        patch.setattr(grid, "simulate", interrupted)
        with pytest.raises(KeyboardInterrupt):
            Ieee68(4, workers=1).load(tmp_path / "broken")
    kept = sorted((tmp_path / "broken").rglob("*.npz"))
    assert len(kept) == 2
    kept[1].write_bytes(kept[1].read_bytes()[:300])
    faults.clear()
    resumed, _ = Ieee68(4, workers=1).load(tmp_path / "broken")
    assert faults == [grid.draw_fault(0, trial) for trial in (1, 2, 3)]
    assert np.array_equal(resumed.values, whole.values)
    assert resumed.trajectories.names == whole.trajectories.names


def test_unstable_trials_are_replaced_or_named(faults, tmp_path, monkeypatch):
    unstable = grid.draw_fault(0, 1)
    monkeypatch.setattr(grid, "simulate", lambda fault: (np.ones((3, 68), np.float32), fault != unstable))
    series, _ = Ieee68(3, workers=1).load(tmp_path)
    assert [name.partition(":")[0] for name in series.trajectories.names] == ["0", "2", "3"]
    assert "1 of 4" in series.notes[0]
    series, _ = Ieee68(3, unstable=True).load(tmp_path)
    assert [name.endswith("unstable") for name in series.trajectories.names] == [False, True, False]


def test_the_papers_six_buses_form_a_star_inside_the_34(faults, tmp_path):
    series, graph = Ieee68(1).load(tmp_path)
    assert list(series.times) == [2.01, 2.02, 2.03]
    assert graph.num_edges == 2 * 83
    partition = Subgraph([15, 16, 17, 19, 21, 24], 34).partition(series, graph, 1)
    assert np.bincount(graph.select_nodes(partition.source_nodes).edge_index[0]).tolist() == [1, 5, 1, 1, 1, 1]
    unseen = partition.targets["unseen_graph"].nodes
    assert len(unseen) == 34
    assert {2, 3, 4, 5, 6, 18, 25, 27} <= set(unseen + 1)


def test_each_trial_runs_once_however_many_ask(tmp_path):
    ask = partial(cached_trials, partial(noted, tmp_path / "log"), range(20), tmp_path, "squares", 1)
    with ThreadPoolExecutor(2) as pool:
        for found in [pool.submit(ask) for _ in range(2)]:
            assert [trial["square"] for trial in found.result()] == [n**2 for n in range(20)]
    assert len((tmp_path / "log").read_text().splitlines()) == 20


def test_a_read_only_root_is_read_and_extended_in_the_cache(tmp_path):
    run, root = partial(noted, tmp_path / "log"), tmp_path / "root"
    cached_trials(run, range(2), root, "squares", 1)
    (root / "squares").chmod(0o555)
    for _ in range(2):
        assert [trial["square"] for trial in cached_trials(run, range(3), root, "squares", 1)] == [0, 1, 4]
    assert [file.name for file in (tmp_path / "cache").rglob("*.npz")] == ["00002.npz"]
    assert len((tmp_path / "log").read_text().splitlines()) == 3


def test_workers_share_the_trials_and_keep_their_order(tmp_path):
    found = cached_trials(partial(noted, tmp_path / "log"), range(8), tmp_path, "squares", 2)
    assert [trial["square"] for trial in found] == [n**2 for n in range(8)]
    assert str(os.getpid()) not in (tmp_path / "log").read_text().split()[1::2]


def test_without_tops_the_error_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tops.ps_models", None)
    with pytest.raises(UserError, match=r"pip install tops"):
        Ieee68().load(tmp_path)


@pytest.mark.slow
def test_the_preset_simulates_in_parallel_and_scores_alike_on_two_ranks(shiftcast, tmp_path):
    flags = ["--config=deepgraphonet/ieee68_resolution_independent", "--data.dataset.trajectories=5", "--data.root=."]
    brief = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=5"]
    on_two_ranks(["fit", *flags, *brief, "--data.dataset.workers=2", "--run_dir=two"])
    shiftcast("test", "--ckpt_path=two/checkpoints/best.ckpt", "--run_dir=one")
    one, two = (metrics_of(run)["rollout"]["unseen_graph"]["observed"]["DeepGraphONet"] for run in ("one", "two"))
    assert one == pytest.approx(two, rel=1e-3)
    assert one["count"] == 34 * 450
    assert np.array_equal(Ieee68(5).load(tmp_path)[0].values[500:1000, :, 0], SIMULATE(grid.draw_fault(0, 1))[0])
