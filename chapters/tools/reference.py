"""Write the reference pages from the docstrings and from the commands' help."""

import inspect
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any

import click
from docstring_parser import numpydoc
from docstring_parser.common import Docstring, DocstringExample, DocstringMeta

from chapters.tools import CHAPTERS, book
from qiv.inference import WaldTest
from qiv.outputs.cli import main

# The modules whose `__all__` is public, in reading order.
MODULES = (
    "qiv",
    "qiv.plots",
    "qiv.selection",
    "qiv.remodel",
    "qiv.partially_linear",
    "qiv.simulation",
    "qiv.simulation.paper",
)
# What fits across a page of the book.
WIDTH = 88
PAD = " " * 4
LISTS = {"param": "Parameters", "attribute": "Attributes"}
MARK = r'[*$@<>\[\]^~|\\"]|(?<!\w)_|_(?!\w)|-(?=-)'
CODE_OR_MARK = re.compile(rf"{book.CODE.pattern}|(?P<mark>{MARK})", book.CODE.flags)
# In a docstring, every number of an equation or a theorem is the paper's.
PAPER = re.compile(
    r"((?<![\w)])\((?=[1-4]\.\d\))|\b(?:Theorem|Lemma|Proposition|Remark|Section)\s)(?=\d)"
)
NOTICE = "<!-- Written by `make chapters` from {}. Edit those, not this file. -->"


def generated_pages() -> dict[Path, str]:
    """Return the text that each generated page should have."""
    return {
        CHAPTERS / "api.qmd": "\n\n".join(_api()) + "\n",
        CHAPTERS / "command-line.qmd": "\n\n".join(_command_line()) + "\n",
    }


def public_members() -> dict[str, dict[str, Any]]:
    """Return what each module makes public, each member under its first name."""
    modules: dict[str, dict[str, Any]] = {}
    for module in map(import_module, MODULES):
        seen = [member for members in modules.values() for member in members.values()]
        members = [(name, getattr(module, name)) for name in module.__all__]
        if module.__name__ == "qiv":
            members.append(("inference.WaldTest", WaldTest))
        # What readers call comes before what they get back.
        members.sort(key=lambda item: (_is_result(item[1]), _is_exception(item[1])))
        modules[module.__name__] = {
            f"{module.__name__}.{name}": member
            for name, member in members
            if member not in seen
        }
    return modules


def own_members(member: Any, kind: type) -> dict[str, Any]:
    """Return the documented methods or properties that qiv gives a class."""
    bases = reversed(member.__mro__) if inspect.isclass(member) else ()
    return {
        name: value
        for base in bases
        if base.__module__.startswith("qiv")
        for name, value in vars(base).items()
        if not name.startswith("_") and isinstance(value, kind) and value.__doc__
    }


def _api() -> Iterator[str]:
    yield "# API reference {#sec-api}"
    yield NOTICE.format("the docstrings")
    yield (
        "Most work needs only `qiv.QIVRegressor` and `qiv.plots`. The other modules "
        "hold the stages of the method, which can be called one at a time, and the "
        "simulations. Numbers with a P, such as (P3.2), are the paper's, and "
        "@sec-notation explains the letters."
    )
    for module, members in public_members().items():
        yield f"## `{module}`"
        yield from _docstring(import_module(module))
        for name, member in members.items():
            yield f"### `{name}`"
            if isinstance(member, Mapping):
                keys = ", ".join(f"`{key!r}`" for key in member)
                yield f"A dictionary with the keys {keys}."
                continue
            if not _is_result(member):
                call = textwrap.fill(_call(name, member), WIDTH, subsequent_indent=PAD)
                yield f"```python\n{call}\n```"
            yield from _docstring(member)
            for method, function in own_members(member, FunctionType).items():
                yield f"#### `{_call(f'{member.__name__}.{method}', function)}`"
                yield from _docstring(function)


def _is_exception(member: Any) -> bool:
    return inspect.isclass(member) and issubclass(member, Exception)


def _is_result(member: Any) -> bool:
    """Tell whether readers only receive a class, and so need not see its arguments."""
    sections = {item.args[0] for item in _parse(member).meta}
    return _is_exception(member) or (
        "attribute" in sections and "param" not in sections
    )


def _call(name: str, member: Any) -> str:
    """Show the arguments and their defaults. The docstring gives the types in words."""
    arguments = [
        argument.replace(annotation=argument.empty)
        for argument in inspect.signature(member).parameters.values()
        if argument.name != "self"
    ]
    call = f"{name}{inspect.Signature(arguments)}"
    return re.sub(r"<(?:function|class) '?([\w.]+)[^>]*>", r"\1", call)


def _parse(member: Any) -> Docstring:
    return numpydoc.parse(inspect.getdoc(member) or "")


def _docstring(member: Any) -> Iterator[str]:
    parsed = _parse(member)
    if parsed.description:
        yield _markdown(parsed.description)
    sections = defaultdict(list)
    for item in parsed.meta:
        sections[item.args[0]].append(_item(item))
    for name, value in own_members(member, property).items():
        sections["attribute"].append(_definition(name, None, inspect.getdoc(value)))
    for section, items in sections.items():
        title = LISTS.get(section, section.replace("_", " ").capitalize())
        if section in LISTS or (len(items) > 1 and section != "examples"):
            yield f"**{title}**"
            yield "\n".join(f"- {textwrap.indent(text, '  ')[2:]}" for text in items)
        else:
            gap = "\n\n" if items[0].startswith("```") else " "
            yield f"**{title}**{gap}" + "\n\n".join(items)


def _item(item: DocstringMeta) -> str:
    """Return one argument, result, exception, example or note as Markdown."""
    if isinstance(item, DocstringExample):
        code = "\n".join(filter(None, [item.snippet, item.description]))
        return f"```python\n{code}\n```" if item.snippet else _markdown(code)
    name = getattr(item, "arg_name", None) or getattr(item, "return_name", None)
    kind = getattr(item, "type_name", None)
    if kind and getattr(item, "is_optional", False):
        kind += ", optional"
    return _definition(name, kind, item.description)


def _definition(name: str | None, kind: str | None, text: str | None) -> str:
    parts = [name and f"`{name}`", kind and f"*{_markdown(kind)}*"]
    term = ", ".join(filter(None, parts))
    return " ".join(filter(None, [term and f"{term}.", text and _markdown(text)]))


def _markdown(text: str) -> str:
    """Keep a docstring's code, lists and indented formulas; escape other markup."""
    blocks = []
    for block in re.split(r"\n\s*\n", text.strip("\n")):
        if block.startswith(("  ", ">>>")):
            blocks.append(f"```text\n{textwrap.dedent(block)}\n```")
        else:
            block = PAPER.sub(r"\1P", CODE_OR_MARK.sub(_escape, block))
            block = re.sub(r"(?m)^(?=- )", "\n", block, count=1)
            blocks.append(re.sub(r"::$", ":", block).strip())
    return "\n\n".join(blocks)


def _escape(match: re.Match[str]) -> str:
    return f"\\{match[0]}" if match["mark"] else match[0]


def _command_line() -> Iterator[str]:
    yield "# The command line {#sec-cli}"
    yield NOTICE.format("the commands' help texts")
    yield "Each command prints its part of this page with `--help`."
    root = click.Context(
        main,
        info_name="qiv",
        terminal_width=WIDTH,
        max_content_width=WIDTH,
        **main.context_settings,
    )
    contexts = [root]
    for name in main.list_commands(root):
        command = main.get_command(root, name)
        assert command is not None
        contexts.append(click.Context(command, info_name=name, parent=root))
    for context in contexts:
        yield f"## `{context.command_path}`"
        yield f"```text\n{context.get_help()}\n```"
