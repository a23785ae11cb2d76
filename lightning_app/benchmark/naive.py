"""One naive reference for each task, whatever the methods' histories."""

import numpy as np
import pandas as pd

PLACE = ["task", "domain", "measure"]
ANCHOR = "Persistence"  # its forecast depends on neither the history's length nor the training data


def with_reference(collected: pd.DataFrame) -> pd.DataFrame:
    """The models' rows, then one row for each naive baseline in each task, domain and measure.

    Every run scores the baselines with its own history, so they differ between methods. Each baseline counts at its
    best over the methods that were scored on the task's usual values, and the best of them is `naive`.

    A method that was scored on other values has `other_values` set. Its `naive` is multiplied by the ratio of
    persistence's error on its values to that on the usual ones, so easier or harder windows give it no skill.
    """
    models, baselines = [], []
    for _, rows in collected.groupby(PLACE, sort=False):
        own, naive = rows[~rows.is_naive], rows[rows.is_naive]
        anchor = naive[naive.method == ANCHOR].set_index(["owner", "seed"]).error
        usual = _on_usual_values(own, anchor)
        best = _at_their_best(naive[naive.owner.isin(usual)])
        lowest, usual_anchor = best.error.min(), best.error[best.method == ANCHOR].min()
        scale = anchor.reindex(pd.MultiIndex.from_frame(own[["owner", "seed"]])).to_numpy() / (usual_anchor or np.nan)
        scale = np.where(np.isnan(scale) | np.isclose(scale, 1, rtol=1e-6), 1, scale)
        models.append(own.assign(naive=lowest * scale, other_values=~own.owner.isin(usual)))
        baselines.append(best.assign(naive=lowest, other_values=False))
    table = pd.concat([pd.concat(models).sort_index(), *baselines], ignore_index=True)
    return table.assign(skill=1 - table.error / table.naive.where(table.naive > 0))


def _on_usual_values(own: pd.DataFrame, anchor: pd.Series) -> list[str]:
    """The largest group of methods that were scored on the same values; of equal groups, that with the most values.

    The count and persistence's error tell one set of values from another.
    """
    counts = own.reindex(columns=["count"]).groupby(own.owner, sort=False).mean()["count"]
    signs = np.nan_to_num(np.stack([counts, anchor.groupby("owner").mean().reindex(counts.index)], axis=1))
    same = np.isclose(signs[:, None], signs, rtol=[0, 1e-6], atol=0).all(axis=2)
    return list(counts.index[same[np.lexsort((-signs[:, 0], -same.sum(axis=1)))[0]]])


def _at_their_best(naive: pd.DataFrame) -> pd.DataFrame:
    """Each baseline's scores, as means over seeds, from the method in whose runs it erred least."""
    groups = naive.groupby(["method", "owner"], sort=False, as_index=False)
    means = groups.first().assign(**groups[list(naive.select_dtypes(float))].mean(), seed=pd.NA)
    best = means.sort_values("error", kind="stable").drop_duplicates("method").set_index("method")
    return best.loc[naive.method.unique()].reset_index().astype({"seed": "Int64"})
