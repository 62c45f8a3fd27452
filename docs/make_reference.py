"""Write reference.md, beside this file, from the docstrings of the public names."""

import doctest
import inspect
import re
import textwrap
from pathlib import Path

import torchlr as lr

# Each chapter, and how the modules of its names start.
CHAPTERS = {
    "Tensors": ("tensors", "formats", "storage", "solvers.extremes", "solvers.reciprocal"),
    "Operators": ("operators",),
    "Parameters and surrogates": ("parameters", "solvers.cross"),
    "Models and statements": ("models", "statements", "solvers.risk.correction"),
    "Solving": ("solving", "errors"),
    "Solvers": ("solvers",),
    "Problems, plugins and plots": ("",),
}


def public():
    """Every public function and class, by its name after `lr.`."""
    found = {name: getattr(lr, name) for name in lr.__all__}
    for module in (lr.solvers, lr.plots):
        prefix = module.__name__.removeprefix("torchlr.")
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


def members(cls):
    """The methods and properties that a class adds to its public bases."""
    bases = [base for base in cls.__mro__[1:] if base.__name__ in lr.__all__]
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
    function = value.__init__ if inspect.isclass(value) else value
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
        if re.match(r"(Args|Attributes):\n", part):
            items = re.split(r"\n(?=\S)", textwrap.dedent(part.partition("\n")[2]))
            parts[k] = "\n".join(re.sub(r"^(.*?):", r"- `\1`:", " ".join(i.split())) for i in items)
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
        "registered\nnames with the problems' settings, and what [plugins](plugins.md) describes. "
        "All else may change.\n"
        "`python docs/make_reference.py` writes this page from the docstrings.",
    ]
    for title, starts in CHAPTERS.items():
        names = [
            n for n, v in rest.items() if v.__module__.removeprefix("torchlr.").startswith(starts)
        ]
        names.sort(key=str.lower)
        links = (f"[{name}](#{name.lower().replace('.', '')})" for name in names)
        lines += [f"## {title}", ", ".join(links)]
        lines += [line for name in names for line in entry(name, rest.pop(name))]
    return "\n\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), encoding="utf-8")
