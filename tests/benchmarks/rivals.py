"""Our DCRNN, Graph WaveNet, STGCN and MTGNN through `shiftcast fit`, against bare updates in tsl and PyG-Temporal.

On a GPU it also times MIP, and each model with `--compile`. Name models to run those alone.
"""

import gc
import sys
from functools import partial

import torch

from models.baselines.dcrnn import DCRNN
from tests.benchmarks._common import DEVICE, PRECISIONS, road_data, save_table, trainer_of
from tests.benchmarks._peers import PEERS
from tests.benchmarks._steps import BATCH, ON_GPU, StepClock, road_flags


def peer_update(make, precision):
    """A function that makes one update on a ready-made batch, and the model's count of parameters."""
    reader, data = DCRNN(), road_data()
    reader.attach(data)
    batch = data.train_windows().sample(BATCH)
    given = (reader.scaled_history(batch, time_of_day=True), batch.graph.index, batch.graph.weight)
    inputs, target = [each.to(DEVICE) for each in given], reader.scale(batch.target).to(DEVICE)
    module, forward = make()
    update = trainer_of(module, lambda inputs: (forward(*inputs) - target).abs().mean(), precision)
    return partial(update, inputs), sum(each.numel() for each in module.parameters())


def rows_on_cpu(name):
    """The two sides take turns, so that noise slows both alike."""
    for package, make in PEERS[name].items():
        update, size = peer_update(make, "float32")
        ours = StepClock(16, between=update).of_fit(f"--model={name}", *road_flags())
        steps = f"{1000 * ours.step:.0f} / {1000 * ours.other_step:.0f}"
        yield name, package, f"{ours.parameters:,} / {size:,}", steps, f"{1 / ours.ratio:.1f}x"


def fastest_peers(name):
    """Each package at the precision that suits it best."""
    for package, make in PEERS.get(name, {}).items():
        clocks = {}
        for precision in PRECISIONS:
            try:
                clocks[precision] = released(StepClock().of_bare(peer_update(make, precision)[0]))
            except RuntimeError as error:
                print(f"{package}'s {name} fails in {precision}: {error}", file=sys.stderr)
        best = min(clocks, key=lambda precision: clocks[precision].step)
        yield f"{package}, {best}", released(clocks[best].profiled(peer_update(make, best)[0]))


def released(clock):
    """Free the last model, so that the next peak of memory is its own."""
    gc.collect()
    torch.cuda.empty_cache()
    return clock


def rows_on_gpu(name):
    ways = {"bf16, compiled": [*PRECISIONS["bf16"], "--compile=true"], **dict(reversed(PRECISIONS.items()))}
    ways["float32, not replayed"] = ["--cuda_graphs=false"]
    clocks = {
        f"ours, {way}": released(StepClock(40, stretch=10).of_fit(f"--model={name}", *road_flags(), *flags))
        for way, flags in ways.items()
    }
    clocks |= (peers := dict(fastest_peers(name)))
    peer = min((clock.step for clock in peers.values()), default=None)
    for way, clock in clocks.items():
        speed = "" if peer is None else f"{peer / clock.step:.1f}x"
        work = f"{clock.kernels:,.0f}", f"{clock.busy:.0%}", f"{clock.memory / 1e9:.2f}"
        yield name, way, f"{1000 * clock.step:.1f}", speed, *work


if __name__ == "__main__":
    torch.manual_seed(0)
    if ON_GPU:
        print(torch.cuda.get_device_name(), "with torch", torch.__version__)
        head = ["Model", "Run by", "Step, ms", "Against the faster peer", "Kernels", "GPU busy", "Peak GB"]
        save_table("rivals_gpu", head, (row for name in sys.argv[1:] or [*PEERS, "MIP"] for row in rows_on_gpu(name)))
    else:
        head = ["Model", "Against", "Parameters, ours / theirs", "Step in ms, ours / theirs", "Speed"]
        save_table("rivals", head, (row for name in sys.argv[1:] or PEERS for row in rows_on_cpu(name)))
