"""Flags and config files, before the parser sees them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import get_loader

from datamodules.datasets.base import datasets
from datamodules.errors import UserError, suggestion
from lightning_app.cli.catalog import presets

GROUPS = ("data", "trainer")  # the sections of a config whose keys are flags


def flag_value(arguments: list[str], flag: str) -> str | None:
    """The last value given for a flag."""
    found = None
    for word, following in zip(arguments, [*arguments[1:], None], strict=False):
        if word == flag:
            found = following
        elif word.startswith(f"{flag}="):
            found = word.partition("=")[2]
    return found


def find_config(name: str, beside: Path = Path()) -> Path:
    """The file that a path or a preset's name stands for."""
    if (beside / name).is_file():
        return beside / name
    known = presets()
    if (preset := name.removesuffix(".yaml").removeprefix("configs/")) in known:
        return known[preset]
    raise UserError(
        f"there is no preset or config file {name!r}", f"{suggestion(name, known)}`shiftcast list` names the presets"
    )


def read_config(path: Path) -> dict[str, Any]:
    """One YAML file's settings."""
    try:
        config = get_loader("yaml")(path.read_text(encoding="utf-8-sig")) or {}
    except (yaml.YAMLError, UnicodeError, OSError) as error:
        raise UserError(f"is not readable YAML: {error}", "mend the file, and save it as UTF-8", file=path) from None
    if not isinstance(config, dict):
        raise UserError("holds no settings", "write a mapping such as `model: RDGCN`", file=path)
    return config


def lineage(path: Path, descendants: tuple[Path, ...] = ()) -> list[Path]:
    """A config file, after the one that it `extends`, and so on."""
    if path.resolve() in descendants:
        raise UserError("extends itself", "remove the circle of `extends` keys", file=path)
    parent = read_config(path).get("extends")
    if parent is None:
        return [path]
    return [*lineage(find_config(str(parent), path.parent), (*descendants, path.resolve())), path]


def split_configs(arguments: list[str]) -> tuple[list[Path], list[str]]:
    """The config files that a command line names, in order, and its other flags, which win over them all."""
    files, flags, words = [], [], iter(arguments)
    for word in words:
        flag, equals, value = word.partition("=")
        if flag in ("--config", "-c"):
            files += lineage(find_config(value if equals else next(words, "")))
        else:
            flags.append(word)
    if files and flag_value(flags, "--data.dataset"):  # in place of a config's own files, which would otherwise win
        flags = ["--data.series=null", "--data.edges=null", *flags]
    return files, flags


def with_switches(flags: list[str], switches: Iterable[str]) -> list[str]:
    """Read a yes-or-no flag that has no value as yes."""
    bare = set(switches)
    following = [*flags[1:], "--"]
    return [f"{w}=true" if w in bare and n.startswith("--") else w for w, n in zip(flags, following, strict=False)]


def by_flag(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings by their flags' names: `{"data": {"horizon": 3}}` is "data.horizon"."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        grouped = name in GROUPS and isinstance(value, Mapping)
        flat |= {f"{name}.{key}": item for key, item in value.items()} if grouped else {name: value}
    return flat


def with_dataset_class(flags: list[str], earlier: object) -> list[str]:
    """Before a `--data.dataset.*` flag, turn a dataset's name into its class: only a class takes settings."""
    first = next((i for i, word in enumerate(flags) if word.startswith("--data.dataset.")), None)
    if first is None or (path := dataset_path(flag_value(flags[:first], "--data.dataset") or earlier)) is None:
        return flags
    return [*flags[:first], "--data.dataset=null", f"--data.dataset={path}", *flags[first:]]


def dataset_path(name: object) -> str | None:
    """The dotted name of a named dataset's class."""
    known = datasets().get(name) if isinstance(name, str) else None
    return f"{known.__module__}.{known.__name__}" if known else None
