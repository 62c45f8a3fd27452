"""The public names, their members and their signatures."""

import inspect
from importlib import metadata

import torchlr as lr


def exported(*modules):
    """The functions and classes of these modules, by their names after `lr.`."""
    found = {
        f"{module.__name__}.{name}".removeprefix("torchlr."): getattr(module, name)
        for module in modules
        for name in module.__all__
    }
    return {name: v for name, v in found.items() if inspect.isclass(v) or inspect.isfunction(v)}


def public():
    toolkit = lr.toolkit, lr.toolkit.checks, lr.toolkit.linalg, lr.toolkit.trees
    return exported(lr, lr.solvers, lr.plots, *toolkit)


def members_of(cls):
    """The methods and properties that a class adds to its public bases."""
    documented = public().values()
    bases = [base for base in cls.__mro__[1:] if base in documented]
    inherited = {name for base in bases for name in dir(base)}
    own = [base for base in reversed(cls.__mro__) if base.__module__.startswith("torchlr")]
    return {
        name: value
        for base in own
        for name, value in vars(base).items()
        if name[0] != "_" and name not in inherited
        if inspect.isroutine(value) or isinstance(value, property)
    }


def signature(value):
    """Without types. It is None for a property, and for a class that users do not call."""
    function = value
    if inspect.isclass(value):
        function = value.__new__ if issubclass(value, tuple) else value.__init__
    if not hasattr(function, "__code__") or value in (lr.Operator, lr.Comparison, lr.Status):
        return None
    parameters = inspect.signature(value).parameters.values()
    shown = [p for p in parameters if p.name != "self" and p.name[0] != "_"]
    return inspect.Signature([p.replace(annotation=p.empty) for p in shown])


def built_in(kind):
    """Other tests register names of their own."""
    points = metadata.distribution("torchlr").entry_points
    return sorted(points.select(group=f"torchlr.{kind}").names)
