import json

import pandas as pd
import pytest
import torch

from tests.support import write_files


def test_it_names_the_nodes_that_planted_weights_read_with_their_hops(shiftcast, tmp_path):
    flags = ["--model=RDGCN", "--data.split=WeekdayWeekend", "--data.horizon=2", "--trainer.max_epochs=1"]
    shiftcast("fit", *flags, *write_files(tmp_path), "--test_after_fit=false", "--run_dir=run")
    checkpoint = torch.load("run/checkpoints/best.ckpt")
    for weight in checkpoint["state_dict"].values():
        weight.zero_()
    edges = checkpoint["shiftcast"]["data"]["graph"]["index"].T.tolist()
    for edge in ([1, 2], [2, 3]):  # in two steps, n1 reads n2, and through it n3
        checkpoint["state_dict"]["dynamics.diffusion.coefficient"][edges.index(edge)] = 0.3
    torch.save(checkpoint, "planted.ckpt")
    explain = ["explain", "--ckpt_path=planted.ckpt", "--node=n1"]
    masked, occluded = (pd.DataFrame(json.loads(shiftcast(*explain, "--json", f"--steps={n}"))) for n in (60, 0))
    assert masked[["domain", "node", "hops"]].to_numpy().tolist() == [
        [domain, node, hops] for domain in ("source", "weekend") for hops, node in enumerate(("n1", "n2", "n3"))
    ]
    assert masked["mask"][0] > masked["mask"][2] > 0
    assert masked.effect.tolist() == pytest.approx(occluded.effect.tolist())
    assert "hops away" in shiftcast(*explain, "--steps=0")
    assert "no node 'n9'" in shiftcast(*explain, "--node=n9", status=2)
