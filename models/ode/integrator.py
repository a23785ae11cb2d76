"""The differentiable fixed-step integrator of every ODE model. Gradients flow back through its steps."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor

from datamodules.errors import UserError

Method = Literal["rk4", "euler"]
State = TypeVar("State", bound=Tensor | tuple[Tensor, ...])
_Parts = tuple[Tensor, ...]
_Field = Callable[[float, _Parts], _Parts]


def integrate(
    field: Callable[[float, State], State],
    start: State,
    times: Sequence[float],
    method: Method = "rk4",
    substeps: int = 1,
) -> State:
    """Solve dy/dt = field(t, y) from y(times[0]) = start.

    The state stays in float32 at least, even where autocast makes the field's output narrower.

    Args:
        field: The derivative, shaped like the state. The time is a plain number.
        start: A tensor of any shape, or a tuple of them.
        times: When the state is wanted. They need not be evenly spaced, and may descend.
        method: "rk4", the classical Runge-Kutta method of order 4, or "euler".
        substeps: Equal steps between two successive times.

    Returns:
        The states at all `times`, the start included, stacked along a new first axis: a tuple for a tuple.
    """
    path = _path(field, start, times, method, substeps)
    stacked = tuple(torch.stack(part) for part in zip(*path, strict=True))
    return cast(State, stacked[0] if isinstance(start, Tensor) else stacked)


def advance(
    field: Callable[[float, State], State],
    start: State,
    begin: float,
    end: float,
    method: Method = "rk4",
    substeps: int = 1,
) -> State:
    """As `integrate`, for the state at `end` alone."""
    last = _path(field, start, (begin, end), method, substeps)[-1]
    return cast(State, last[0] if isinstance(start, Tensor) else last)


def _path(
    field: Callable[[float, Any], Any], start: Any, times: Sequence[float], method: Method, substeps: int
) -> list[_Parts]:
    if method not in _STEPS:
        raise UserError(f"{method!r} is no integration method", f"use {' or '.join(_STEPS)}")
    if substeps < 1:
        raise UserError(f"the integrator is asked for {substeps} steps between two times", "give at least 1")
    step, single = _STEPS[method], isinstance(start, Tensor)
    of_parts: _Field = (lambda t, y: (field(t, y[0]),)) if single else field
    state = tuple(y.to(torch.promote_types(y.dtype, torch.float32)) for y in ((start,) if single else start))
    path = [state]
    for begin, end in pairwise(map(float, times)):
        h = (end - begin) / substeps
        for i in range(substeps):
            state = step(of_parts, begin + i * h, state, h)
        path.append(state)
    return path


def _moved(state: _Parts, slope: _Parts, h: float) -> _Parts:
    """y + h k, in one operation for each part and in the state's precision."""
    return tuple([y.add(k, alpha=h) for y, k in zip(state, slope, strict=True)])


def _euler(field: _Field, t: float, y: _Parts, h: float) -> _Parts:
    return _moved(y, field(t, y), h)


def _rk4(field: _Field, t: float, y: _Parts, h: float) -> _Parts:
    k1 = field(t, y)
    k2 = field(t + h / 2, _moved(y, k1, h / 2))
    k3 = field(t + h / 2, _moved(y, k2, h / 2))
    k4 = field(t + h, _moved(y, k3, h))
    # Each slope joins the state by itself: summing them first would round in the field's narrower precision.
    return _moved(_moved(_moved(_moved(y, k1, h / 6), k2, h / 3), k3, h / 3), k4, h / 6)


_STEPS = {"rk4": _rk4, "euler": _euler}
