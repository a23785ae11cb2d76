"""The parser's settings and errors, for commands with and without Lightning."""

import re
from typing import Any, NoReturn

from docstring_parser import DocstringStyle
from jsonargparse import ArgumentParser, set_parsing_settings

from datamodules.errors import UserError
from lightning_app.config_files import with_switches


def prepare_help(arguments: list[str]) -> None:
    """Read the flags' descriptions only when help is asked for: it takes as long as the rest of parsing."""
    asked = any(word == "-h" or word.partition("=")[0].endswith("help") for word in arguments)
    set_parsing_settings(docstring_parse_style=DocstringStyle.GOOGLE, docstring_parse_attribute_docstrings=asked)


class Parser(ArgumentParser):
    """A parser whose errors are a few lines, without the page of usage."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        lines = [line.strip() for line in str(message).splitlines() if line.strip()]
        lines = [
            line[:300] for line in lines if not re.match(r"(Subtypes|Given value|Errors:|Does not validate)", line)
        ]
        raise UserError("\n  ".join(lines[:5]), "`--help` lists the flags, and `shiftcast list` the names they take")

    def switched(self, flags: list[str]) -> list[str]:
        """The flags, with a yes-or-no flag that has no value read as yes."""
        actions: list[Any] = self._actions
        yes_or_no = [action for action in actions if getattr(action, "_typehint", None) in (bool, bool | None)]
        return with_switches(flags, (name for action in yes_or_no for name in action.option_strings))
