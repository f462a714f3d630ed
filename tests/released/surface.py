"""The public surface as plain data, and what of a released surface is missing from it."""

import dataclasses
import importlib
import inspect

import typer.main

from sim.cli._commands import app

MODULES = ("codec", "codec.limits", "codec.link", "sim", "sim.theory")
# The manual says that these are not made by their constructors.
PRIVATE_CONSTRUCTORS = {
    *("Manifest", "Cache", "Broadcast", "Plan", "Result", "Replay", "Policy", "Service"),
}


def parameters(function):
    return [
        {
            "name": parameter.name,
            "kind": parameter.kind.name,
            "default": None if parameter.default is parameter.empty else repr(parameter.default),
        }
        for parameter in inspect.signature(function).parameters.values()
    ]


def python_names():
    """For each public name, its parameters, or None if it is not called."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module.__name__}.{name}"
            found[path] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                found |= class_names(value, path)
    return found


def class_names(cls, path):
    if issubclass(cls, Exception):
        return {f"{path} is a {base.__name__}": None for base in cls.__mro__[1:]}
    found = {} if cls.__name__ in PRIVATE_CONSTRUCTORS else {path: parameters(cls)}
    if dataclasses.is_dataclass(cls):
        found |= {f"{path}.{field.name}": None for field in dataclasses.fields(cls)}
    for name in dir(cls):
        member = getattr(cls, name)
        if not name.startswith("_") or name in ("__bytes__", "__len__"):
            written_here = inspect.isfunction(member) or inspect.ismethod(member)
            found[f"{path}.{name}"] = parameters(member) if written_here else None
    return found


def command_flags():
    """The same for commands: an argument is positional, and each spelling of a flag a keyword."""
    group = typer.main.get_command(app)
    found = {}
    for name, command in {"": group, **group.commands}.items():
        found[f"codedcache {name}"] = [
            {
                "name": spelling,
                "kind": "KEYWORD_ONLY" if spelling[0] == "-" else "POSITIONAL_ONLY",
                "default": None if option.required else repr(option.default),
            }
            for option in command.params
            for spelling in option.opts
        ]
    return found


def json_keys(value, path=""):
    if isinstance(value, list):
        return {key for item in value for key in json_keys(item, f"{path}[]")}
    if isinstance(value, dict):
        inner = (json_keys(item, f"{path}.{key}") for key, item in value.items())
        return {f"{path}.{key}" for key in value}.union(*inner)
    return set()


def breaks(released, current):
    """What a program written against `released` could no longer do."""
    problems = []
    for name, before in released.items():
        if name not in current:
            problems.append(f"{name} is gone")
        elif before is not None:
            problems += [
                f"{name}: {text}" for text in signature_breaks(before, current[name] or [])
            ]
    return problems


def signature_breaks(before, after):
    by_name = {parameter["name"]: parameter for parameter in after}
    for position, old in enumerate(before):
        new = by_name.pop(old["name"], None)
        positional = old["kind"].startswith("POSITIONAL")
        if new is None:
            yield f"{old['name']} is gone"
        elif old["default"] not in (None, new["default"]):
            yield f"{old['name']} lost its default"
        elif positional and (new["kind"], after.index(new)) != (old["kind"], position):
            yield f"{old['name']} has moved"
    for new in by_name.values():
        if new["default"] is None and not new["kind"].startswith("VAR"):
            yield f"{new['name']} is newly required"
