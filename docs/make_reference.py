"""Write reference.md and toolkit.md, beside this file, from the docstrings of the public names."""

import doctest
import inspect
import re
import textwrap
from pathlib import Path

import torchlr as lr

# Each chapter, and how the modules of its names start.
CHAPTERS = {
    "Tensors": ("tensors", "formats", "storage", "solvers.reciprocal"),
    "Operators": ("operators",),
    "Parameters and surrogates": ("parameters", "surrogates", "calibration", "drivers.approximate"),
    "Models and statements": ("models", "statements", "solvers.optimization.risk.correction"),
    "Solving": ("drivers", "errors"),
    "Solvers": ("solvers",),
    "Problems, plugins and plots": ("",),
}
TOOLKIT = {
    "Iterates, samples and tensors": lr.toolkit,
    "Checks of options": lr.toolkit.checks,
    "Matrices and cores": lr.toolkit.linalg,
    "Trees": lr.toolkit.trees,
}


def exported(*modules):
    """The functions and classes of these modules, by their names after `lr.`."""
    found = {
        f"{module.__name__}.{name}".removeprefix("torchlr."): getattr(module, name)
        for module in modules
        for name in module.__all__
    }
    return {name: v for name, v in found.items() if inspect.isclass(v) or inspect.isfunction(v)}


def public():
    return exported(lr, lr.solvers, lr.plots)


def toolkit():
    return exported(*TOOLKIT.values())


def members(cls):
    """The methods and properties that a class adds to its public bases."""
    documented = (public() | toolkit()).values()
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


def markdown(value):
    parts, examples = [], []
    for part in doctest.DocTestParser().parse(inspect.getdoc(value) or ""):
        if isinstance(part, doctest.Example):
            source = part.source.rstrip().replace("\n", "\n... ")
            examples.append(f">>> {source}\n{part.want}")
        else:
            parts += filter(None, part.strip("\n").split("\n\n"))
    for k, part in enumerate(parts):
        title, _, body = part.partition(":\n")
        items = [" ".join(item.split()) for item in re.split(r"\n(?=\S)", textwrap.dedent(body))]
        if title in ("Args", "Attributes"):
            parts[k] = "\n".join(re.sub(r"^(.*?):", r"- `\1`:", item) for item in items)
        elif title == "Raises":
            parts[k] = "\n".join(re.sub(r"^(.*?):", r"Raises `\1`", item) for item in items)
        elif title == "Returns":
            parts[k] = f"Returns: {' '.join(items)}"
    return [*parts, *([f"```pycon\n{''.join(examples)}```"] if examples else [])]


def entry(name, value):
    call = f"{name}{signature(value) or ''}"
    lines = [f"### {name}", *([f"`lr.{call}`"] if call != name else []), *markdown(value)]
    for key, member in members(value).items() if inspect.isclass(value) else ():
        lines += [f"**`.{key}{signature(member) or ''}`**", *markdown(member)]
    return lines


def page():
    rest = public()
    lines = [
        "# API reference",
        "Every public name, with `import torchlr as lr`. Public too are the command line, the "
        "registered\nnames with the problems' settings, the [toolkit](toolkit.md), and what "
        "[plugins](plugins.md) describes. All else may change.\n"
        "`python docs/make_reference.py` writes this page from the docstrings.",
    ]
    for title, starts in CHAPTERS.items():
        names = [
            n for n, v in rest.items() if v.__module__.removeprefix("torchlr.").startswith(starts)
        ]
        lines += chapter(title, {name: rest.pop(name) for name in names})
    return "\n\n".join(lines) + "\n"


def toolkit_page():
    lines = [
        "# Toolkit reference",
        "What solvers are made of. [Plugins](plugins.md) shows how to use it.\n"
        "`python docs/make_reference.py` writes this page from the docstrings.",
    ]
    for title, module in TOOLKIT.items():
        lines += chapter(title, exported(module))
    return "\n\n".join(lines) + "\n"


def chapter(title, values):
    names = sorted(values, key=str.lower)
    links = ", ".join(f"[{name}](#{name.lower().replace('.', '')})" for name in names)
    return [f"## {title}", links, *(line for name in names for line in entry(name, values[name]))]


PAGES = {"reference.md": page, "toolkit.md": toolkit_page}

if __name__ == "__main__":
    for file, text in PAGES.items():
        Path(__file__).with_name(file).write_text(text(), encoding="utf-8")
