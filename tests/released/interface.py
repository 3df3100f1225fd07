"""What programs can rely on, one line an item. `python -m tests.released.interface` prints the list."""

import inspect
from importlib import import_module
from pkgutil import resolve_name

import typer

from jjm.cli import build_app

MODULES = ("jjm", "jjm:plots", "jjm:priors", "jjm.surveys", "jjm.engine", "jjm.blocks.reference_points")
IN_THE_MANUAL = ("jjm.cli:main", "jjm.models.projection:Projector")


def _is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("jjm")


def _exports(module):
    own = [name for name, it in vars(module).items() if getattr(it, "__module__", "") == module.__name__]
    return getattr(module, "__all__", [name for name in own if not name.startswith("_")])


def _arguments(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind == each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({position}: {each.name})"
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            yield f"{name}({each.name}=)" if each.default is not each.empty else f"{name}({each.name})"
            if each.default is not each.empty:
                yield f"{name}({each.name})"


def _described(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from _arguments(name, thing)
    elif inspect.isclass(thing) and _is_ours(thing):
        if _is_ours(thing.__init__) or hasattr(thing, "_fields"):
            yield from _arguments(name, thing)
        for base in filter(_is_ours, thing.__mro__):
            members = {**vars(base), **inspect.get_annotations(base)}
            for member in (each for each in members if not each.startswith("_")):
                value = inspect.getattr_static(thing, member, None)
                yield from _described(f"{name}.{member}", value if inspect.isfunction(value) else None)


def _flags(name, command):
    yield name
    for each in command.params:
        yield from (f"{name} {flag}" for flag in (*each.opts, *each.secondary_opts) if flag.startswith("-"))
    for word, inner in getattr(command, "commands", {}).items():
        yield from _flags(f"{name} {word}", inner)


def interface():
    lines = set(_flags("$ jjm", typer.main.get_command(build_app())))
    for home in MODULES:
        module = resolve_name(home) if ":" in home else import_module(home)
        for name in _exports(module):
            lines.update(_described(f"{home.replace(':', '.')}.{name}", getattr(module, name)))
    for home in IN_THE_MANUAL:
        lines.update(_described(home.replace(":", "."), resolve_name(home)))
    return lines


if __name__ == "__main__":
    print("\n".join(sorted(interface())))
