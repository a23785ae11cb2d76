"""The `--data.*` flags of covariates, and what they and a trained model ask the readers for."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Protocol, get_args

from datamodules.covariates.covariate import CovariateInfo, Fill, Kind, Mark
from datamodules.errors import UserError, some
from datamodules.readers.ids import listed, word
from datamodules.readers.options import FileOptions, SeriesOptions
from datamodules.readers.source import flag
from datamodules.schema import Schema

_NAMING_FLAGS: dict[str, Kind] = {"past": "past", "future": "future", "static_columns": "static"}


def fill_flag(name: str, fill: str) -> str:
    """The flag that gives a covariate this fill. The parser would take a point in its name for another level."""
    return (
        flag("covariate_fill", json.dumps({name: fill}))
        if "." in name or "=" in name
        else flag(f"covariate_fill.{name}", fill)
    )


class TrainedWithCovariates(Protocol):
    """What a model was trained on."""

    @property
    def nodes(self) -> tuple[str, ...]: ...

    @property
    def schema(self) -> Schema | None: ...

    @property
    def covariates(self) -> tuple[CovariateInfo, ...]: ...

    @property
    def attributes(self) -> dict[str, Any]: ...


@dataclass(kw_only=True, eq=False)
class CovariateFileOptions(SeriesOptions):
    """How to read a file of covariates. Each field is a `--data.covariate_options.<name>` flag."""

    issue_column: str | None = None
    """The column that says when each row became known, where it is not evident."""
    issue_delay: str | float | None = None
    """How long after its time an issue is known, such as 6h. By default at once, or at the end of a bare date."""


@dataclass(kw_only=True, eq=False)
class CovariateOptions(SeriesOptions):
    """Inputs that are never forecast or scored."""

    covariates: list[str] | str | None = None
    """A file of covariates by time, or by time and node; or a list of such files."""
    past: list[str] | str | None = None
    """Columns of the series that are covariates, known up to the origin. Those of the files are so by default."""
    future: list[str] | str | None = None
    """Covariates that are known over the horizon too, in the files or among the series' columns."""
    static: str | None = None
    """A table of fixed facts, with a row for each node."""
    static_columns: list[str] | str | None = None
    """The columns of that table to use; or columns of the other files that never change within a node."""
    categorical: list[str] | str | None = None
    """Covariates that are categories, though they are written as numbers."""
    covariate_fill: dict[str, Fill] | None = None
    """What a covariate is where it has no value: zero (no event), hold (as last listed) or mask (unknown)."""
    covariate_options: dict[str, Any] | None = None
    """Reading flags for the covariates' files, such as {timezone: UTC, ignore: [humidity]}."""
    time_marks: Mark | None = None
    """Whether times mark the start or the end of their steps. It matters for covariates at another step."""

    def reading_options(self) -> CovariateFileOptions:
        """The flags that a file of covariates is read with."""
        types = {each.name: each.type for each in fields(CovariateFileOptions)}
        shared = [*(each.name for each in fields(FileOptions)), "day_first", "na_values"]
        flags: dict[str, Any] = {name: getattr(self, name) for name in shared}
        flags["events"] = False
        for name, value in (self.covariate_options or {}).items():
            if name not in types:
                raise UserError(f"--data.covariate_options has no flag {name!r}", f"give one of {some(types, 40)}")
            allowed = get_args(types[name]) or (types[name],)
            if str in allowed and float not in allowed and not isinstance(value, list | None):
                value = str(value)
            elif (bool in allowed or int in allowed) and not isinstance(value, int | None):
                wanted = "true or false" if bool in allowed else "a whole number"
                raise UserError(f"--data.covariate_options.{name} is {value!r}", f"give {wanted}")
            flags[name] = value
        return CovariateFileOptions(**flags)


@dataclass(frozen=True, eq=False)
class Wanted:
    """The covariates that are asked for by name.

    Attributes:
        kinds: The kind of each.
        categorical: Those that the user calls categories.
        trained: What a trained model knows about each. Such a model reads no others. None before training.
    """

    kinds: dict[str, Kind] = field(default_factory=dict)
    categorical: tuple[str, ...] = ()
    trained: dict[str, CovariateInfo] | None = None

    @classmethod
    def of(cls, options: CovariateOptions, trained: TrainedWithCovariates | None) -> "Wanted":
        kinds: dict[str, Kind] = {}
        known = None if trained is None else {each.name: each for each in trained.covariates}
        for option, kind in _NAMING_FLAGS.items():
            for name in listed(getattr(options, option)):
                if kinds.setdefault(name, kind) != kind:
                    raise UserError(f"{name!r} is named as {kinds[name]} and as {kind}", "name it in one flag alone")
        if known is None:
            return cls(kinds, tuple(listed(options.categorical)))
        given = bool(kinds) or options.covariates is not None or options.static is not None
        if given and not known:
            fix = "leave out the flags of covariates, or fit a model with them"
            raise UserError("the model was fitted without covariates, so it cannot use any", fix)
        if other := [name for name, kind in kinds.items() if name not in known or known[name].kind != kind]:
            fitted = ", ".join(f"{each.name!r} ({each.kind})" for each in known.values())
            raise UserError(
                f"the model was not fitted with {other[0]!r} as a {kinds[other[0]]} covariate: it has {fitted}",
                "leave out --data.past, --data.future and --data.static_columns, or fit a model with these",
            )
        return cls({name: each.kind for name, each in known.items()}, (), known)

    def info(self, name: str) -> CovariateInfo | None:
        return (self.trained or {}).get(name)

    def is_categorical(self, name: str) -> bool | None:
        """None where the cells must show it."""
        if (info := self.info(name)) is not None:
            return info.categories is not None
        return True if name in self.categorical else None

    def spell(self, titles: Sequence[str]) -> list[str]:
        """Columns' titles, as the flags or the model spell them: `Rain (mm)` may be named as rain."""
        names = list(titles)
        for name in (*self.kinds, *self.categorical):
            similar = [i for i, title in enumerate(titles) if word(title) == word(name) and title not in self.kinds]
            if name not in names and len(similar) == 1:
                names[similar[0]] = name
        return names

    def require_found(self, found: Sequence[str], fills: Sequence[str]) -> None:
        """Refuse names that are no covariate's."""
        lacking = [name for name in dict.fromkeys((*self.kinds, *self.categorical, *fills)) if name not in found]
        if lacking and self.trained is not None:
            raise UserError(
                f"the model needs the covariate {some(lacking)}, and no file holds it",
                "give its file with --data.covariates, or make it a column of the series",
            )
        if lacking:
            raise UserError(
                f"there is no covariate {some(lacking)}" + (f": the files hold {some(found, 20)}" if found else ""),
                "name columns of the series, or of the files of --data.covariates and --data.static",
            )
