"""Running statistics over time, `[time, node, channel]` with NaN for missing, and where they stand out."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad


def rolling_mean(values: Tensor, span: int, first: int = 0) -> Tensor:
    """From step `first` on, the mean of each and the `span` - 1 before it; NaN if too early, or most are missing."""
    if span == 1:
        return values[first:]
    values, lacking = values[max(0, first + 1 - span) :], max(0, span - 1 - first)

    def rolling_sum(terms: Tensor) -> Tensor:
        total = pad(terms.cumsum(0, dtype=torch.float64), (0, 0, 0, 0, 1 + lacking, 0))
        return (total[span:] - total[:-span]).float()

    count = rolling_sum(values == values)
    count[:lacking] = 0
    return (rolling_sum(values.nan_to_num()) / count).where(2 * count > span, torch.nan)


def rolling_max(values: Tensor, span: int, first: int = 0) -> Tensor:
    """From step `first` on, the highest of each and the `span` - 1 before it; minus infinity if all are missing."""
    values, lacking = values[max(0, first + 1 - span) :], max(0, span - 1 - first)
    rows = pad(values.nan_to_num(-torch.inf).flatten(1).T, (lacking, 0), value=-torch.inf)
    return max_pool1d(rows, span, stride=1).T.unflatten(1, values.shape[1:])


def flat_run(values: Tensor) -> Tensor:
    """For how many steps each value has been the same."""
    step = torch.arange(len(values))[:, None, None]
    changed = pad(values[1:] != values[:-1], (0, 0, 0, 0, 1, 0), value=True)
    return (1 + step - (step * changed).cummax(0).values).float()


def usual_longest_run(run: Tensor) -> Tensor:
    """From `flat_run`, the length that 1 run in 500 exceeds: a sensor's rare past faults do not set its limit."""
    if len(run) < 500:
        return run.amax(0)
    ends = pad(run[1:] == 1, (0, 0, 0, 0, 0, 1), value=True)
    return run.where(ends, torch.nan).nanquantile(0.998, dim=0, interpolation="higher")


def highest(values: Tensor) -> Tensor:
    """The maximum over the first axis; minus infinity where all are missing."""
    return values.nan_to_num(-torch.inf, neginf=-torch.inf).amax(0)


def stretches(flags: Tensor, severity: Tensor, breaks: Tensor) -> tuple[Tensor, ...]:
    """Each run of flags as node, channel, first row, last row and peak severity. No run crosses `breaks`."""
    flags, severity = flags.permute(1, 2, 0), severity.permute(1, 2, 0)
    starts = flags & (~pad(flags[..., :-1], (1, 0)) | breaks)
    node, channel, first = starts.nonzero(as_tuple=True)
    run = starts[flags].cumsum(0) - 1
    peak = torch.zeros(len(first)).scatter_reduce(0, run, severity[flags], "amax")
    return node, channel, first, first + run.bincount(minlength=len(first)) - 1, peak
