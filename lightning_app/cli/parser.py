"""The parser's settings and errors, for commands with and without Lightning."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from itertools import groupby
from typing import Any, NoReturn

import yaml
from docstring_parser import DocstringStyle
from jsonargparse import ArgumentParser, Namespace, get_loader, set_loader, set_parsing_settings

from datamodules.errors import UserError
from lightning_app.cli.config_files import dataset_path, with_dataset_class, with_switches

_FIX = "`--help` lists the flags, and `shiftcast list` the names they take"


def prepare_help(arguments: list[str]) -> None:
    """Read the flags' descriptions only when help is asked for: it takes as long as the rest of parsing."""
    asked = any(word == "-h" or word.partition("=")[0].endswith("help") for word in arguments)
    set_parsing_settings(docstring_parse_style=DocstringStyle.GOOGLE, docstring_parse_attribute_docstrings=asked)


@contextmanager
def own_errors() -> Iterator[None]:
    """Raise a constructor's UserError as it is. The parser wraps it in an error of its own."""
    try:
        yield
    except (ValueError, TypeError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, UserError):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        raise cause from None


def _keeping_names(text: str, load: Callable[[str], Any] = get_loader("yaml")) -> Any:  # noqa: B008
    """YAML, except that a value such as `# Detectors` or `- north` is a name, and no comment or list."""
    return text if re.fullmatch(r"(#|&|- ).*", text) else load(text)


set_loader("yaml", _keeping_names, (yaml.YAMLError,))


class Parser(ArgumentParser):
    """A parser whose errors are a few lines, without the page of usage."""

    switches: tuple[str, ...] = ()  # the yes-or-no flags

    def add_class_arguments(self, theclass: Any, nested_key: str | None = None, *args: Any, **kwargs: Any) -> list[str]:
        prefix = f"--{nested_key}." if nested_key else "--"
        parameters = inspect.signature(theclass).parameters.values()
        self.switches += tuple(prefix + each.name for each in parameters if each.annotation in (bool, bool | None))
        return super().add_class_arguments(theclass, nested_key, *args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        lines = [line.strip() for line in str(message).splitlines() if line.strip()]
        noise = rf"Subtypes|Given value|Errors:|Does not validate|Fix: {_FIX}"  # the last is a nested parser's
        raise UserError("\n  ".join([line[:300] for line in lines if not re.match(noise, line)][:5]), _FIX)

    def switched(self, flags: list[str]) -> list[str]:
        """The flags, with a yes-or-no flag that has no value read as yes."""
        return with_switches(flags, self.switches)

    def parse_layers(
        self, configs: list[dict[str, Any]], flags: list[str], values: dict[str, Any], defaults: bool = True
    ) -> Namespace:
        """Check some configs, then a command line, then plain values by their flags' names. Later ones win."""
        parsed = self.get_defaults() if defaults else Namespace()

        def add(layer: dict[str, Any]) -> Namespace:  # it may lack what a later one gives
            return self.parse_object(deepcopy(layer), parsed, defaults=False, _skip_validation=True)

        for config in filter(None, configs):
            parsed = add(config)
        if flags:
            flags = with_dataset_class(self.switched(flags), parsed.get("data.dataset"))
            parsed = self.parse_args(flags, parsed, defaults=not values, _skip_validation=bool(values))
            if not values:
                return parsed
        values = {name: "null" if x is None else x for name, x in values.items()}  # a None would go unchecked
        # An object is named before its arguments are set, and a list is replaced before it is added to.
        for (depth, _), names in groupby(sorted(values, key=_order), _order):
            if depth < 2:
                parsed = add({name: values[name] for name in names})
            for name in names if depth >= 2 else ():
                section, key, *rest = name.split(".")
                if (section, key) == ("data", "dataset") and (path := dataset_path(parsed.get("data.dataset"))):
                    parsed["data.dataset"] = Namespace(class_path=path)
                parsed = add({section: _nested([key, *rest], values[name], parsed.get(section))})
        return self.parse_object({}, parsed, defaults=defaults)


def _order(name: str) -> tuple[int, bool]:
    return name.count("."), name.endswith("+")


def _nested(keys: list[str], value: Any, old: Any) -> Any:
    """What sets one part of an `old` setting, as a dotted flag does. Of a list, that is a part of its last item."""
    if not keys:
        return value
    if isinstance(old, list) and old:
        return [*old[:-1], _nested(keys, value, old[-1])]
    key, *rest = keys
    inner = old.get(key, old.get(f"init_args.{key}")) if isinstance(old, Namespace | dict) else None
    return (old if isinstance(old, dict) else {}) | {key: _nested(rest, value, inner)}
