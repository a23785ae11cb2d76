"""Shiftcast's packages have common names, which a user's own files may have too."""

import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path

_PACKAGES = ("datamodules", "models", "callbacks")
_ROOT = Path(__file__).resolve().parent.parent


def require_own_packages() -> None:
    """Raise ImportError where a file of the user's hides one of the packages."""
    for name in _PACKAGES:
        ours = _ROOT / name / "__init__.py"
        spec = getattr(sys.modules[name], "__spec__", None) if name in sys.modules else find_spec(name)
        if spec is None or (spec.origin and Path(spec.origin).resolve() == ours):
            continue
        folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
        if spec.origin is None and name not in sys.modules and not any(any(f.glob("*.py")) for f in folders):
            _import_from(name, ours)  # a folder without code, such as one of saved models, need hide nothing
            continue
        raise ImportError(
            f"{spec.origin or folders[0]} hides Shiftcast's own package `{name}`.\n"
            f"Fix: rename it (to my_{name}, say), or move it into a package of yours."
        )


def _import_from(name: str, file: Path) -> None:
    spec = spec_from_file_location(name, file)
    assert spec is not None
    assert spec.loader is not None
    sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])


@contextmanager
def working_folder_importable() -> Iterator[None]:
    """Let configs name classes in the working folder. It comes last, so that its files hide none of ours."""
    for name in _PACKAGES:  # an editable install's packages are found only after the whole path
        importlib.import_module(name)
    folder = os.getcwd()
    if added := folder not in sys.path:
        sys.path.append(folder)
    try:
        yield
    finally:
        if added and folder in sys.path:
            sys.path.remove(folder)
