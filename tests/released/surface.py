"""Describes the public surface of the jaxge on the path, as JSON.

At a release, `python tests/released/surface.py > tests/fixtures/surface/COMMIT.json`.
"""

import dataclasses
import enum
import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

import click

import jaxge
from jaxge.cli.main import main

MODULES = ("masks", "metrics", "filters", "factors", "network", "datasets", "plots")


def shown(default):
    if default is inspect.Parameter.empty:
        return "required"
    return getattr(default, "__name__", None) or re.sub(r" at 0x\w+", "", repr(default))


def parameters(function):
    return {
        name: f"{each.kind.name} {shown(each.default)}"
        for name, each in inspect.signature(function).parameters.items()
    }


def described(value):
    if inspect.ismodule(value):
        return {}
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    if issubclass(value, enum.Enum):
        return {"members": {member.name: int(member) for member in value}}
    if issubclass(value, Exception):
        return {"members": {base.__name__: None for base in value.__mro__}}
    own = [base for base in value.__mro__ if base.__module__.startswith("jaxge")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    if dataclasses.is_dataclass(value):
        names |= {field.name for field in dataclasses.fields(value)}
    members = {name: getattr(value, name, None) for name in sorted(names)}
    return {
        "parameters": parameters(value),
        "fields": list(getattr(value, "_fields", ())),
        "members": {
            name: parameters(member) if callable(member) else None
            for name, member in members.items()
        },
    }


def flags(command):
    return {
        spelling: [
            option.multiple,
            option.nargs,
            option.required,
            getattr(option, "is_flag", False),
            list(option.type.choices) if isinstance(option.type, click.Choice) else [],
        ]
        for option in command.params
        for spelling in option.opts
    }


def public_names():
    page = Path(jaxge.__file__).parents[1] / "docs/api.md"
    yield from (f"jaxge.{name}" for name in jaxge.__all__)
    yield from re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.M)
    for module in MODULES:
        names = pkgutil.resolve_name(f"jaxge.{module}").__all__
        yield from (f"jaxge.{module}.{name}" for name in names)


if __name__ == "__main__":
    surface = {name: described(pkgutil.resolve_name(name)) for name in public_names()}
    surface |= {f"jaxge {name}": flags(command) for name, command in main.commands.items()}
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface.items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
