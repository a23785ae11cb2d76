"""The project's classes and presets, found by reading its files, so that nothing is registered or imported early."""

import ast
import importlib
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

PACKAGES = ("callbacks", "models", "datamodules")
ROOT = Path(__file__).parent.parent
PRESETS = ROOT / "configs"


@dataclass(frozen=True)
class Entry:
    """A class of the project."""

    name: str
    bases: tuple[str, ...]
    path: Path

    @property
    def module(self) -> str:
        return ".".join(self.path.relative_to(ROOT).with_suffix("").parts)

    @property
    def summary(self) -> str:
        """The first line of its docstring."""
        body = ast.parse(self.path.read_text(encoding="utf-8")).body
        node = next(node for node in body if isinstance(node, ast.ClassDef) and node.name == self.name)
        return (ast.get_docstring(node) or "").partition("\n")[0]


@cache
def classes() -> tuple[Entry, ...]:
    """Every class that derives from another."""
    return tuple(
        Entry(name, tuple(re.findall(r"\w+", bases)), path)
        for package in PACKAGES
        for path in sorted((ROOT / package).rglob("*.py"))
        for name, bases in re.findall(r"^class (\w+)\((.*)\):", path.read_text(encoding="utf-8"), re.MULTILINE)
    )


def subclasses(base: str) -> dict[str, Entry]:
    """The public classes that derive from `base`, directly or not, by name."""
    found: dict[str, Entry] = {}
    while more := {e.name: e for e in classes() if e.name not in found and {base, *found} & set(e.bases)}:
        found |= more
    return {name: e for name, e in sorted(found.items()) if not name.startswith("_") and "ABC" not in e.bases}


def import_named(text: str, packages: tuple[str, ...] = PACKAGES) -> None:
    """Import the classes that some flags or configs name, so that the parser knows them by their short names."""
    words = set(re.findall(r"\w+", text))
    for entry in classes():
        if entry.name in words and entry.module.startswith(packages):
            importlib.import_module(entry.module)


def presets() -> dict[str, Path]:
    """Every preset, by name."""
    return {path.relative_to(PRESETS).with_suffix("").as_posix(): path for path in sorted(PRESETS.rglob("*.yaml"))}
