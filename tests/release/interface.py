"""The public interface as plain data, in the form that the fixtures record."""

import inspect
from pkgutil import resolve_name

from tv_param.cli import build_parser


def describe_names(paths):
    """Map each ``module:name``, and each public member of a class, to its parameters or None."""
    described = {}
    for path in paths:
        value = resolve_name(path)
        described[path] = parameters(value)
        # A class is described once, under the package that defines it.
        if inspect.isclass(value) and not path.startswith("tv_param:"):
            own = [base for base in value.__mro__ if base.__module__.startswith("tv_param")]
            for name in sorted({name for base in own for name in vars(base) if name[0] != "_"}):
                described[f"{path}.{name}"] = parameters(getattr(value, name))
    return described


def parameters(value):
    """``[name, kind, default]`` for each parameter. A required one has None for its default."""
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else plain(each.default)]
        for each in signature.parameters.values()
    ]


def plain(default):
    return getattr(default, "__name__", None) or repr(default)


def describe_flags():
    """Map ``command flag`` to what decides how a command line is read."""
    (commands,) = build_parser()._subparsers._group_actions
    return {
        f"{command} {flag}": {
            "nargs": action.nargs,
            "required": action.required,
            "default": str(action.default).replace("\\", "/"),
            "choices": action.choices and list(action.choices),
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }
