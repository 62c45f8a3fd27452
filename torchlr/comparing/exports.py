"""A table of cells as LaTeX or Markdown, in which any text stays text."""

import re
import unicodedata
from collections.abc import Sequence

_SIGNS = ["pm", "le", "ge", "approx", "times", "cdot", "infty", "to"]
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
tau phi chi psi omega""".split()  # noqa: SIM905
_CAPITALS = ["Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"]
_LATEX = {character: f"\\{character}" for character in "_%&$#{}"} | {
    "\\": r"\textbackslash{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    **{sign: f"$\\{name}$" for sign, name in zip("±≤≥≈×·∞→", _SIGNS, strict=True)},
    **{
        unicodedata.lookup(f"greek small letter {name.replace('mbda', 'mda')}"): f"$\\{name}$"
        for name in _GREEK
    },
    **{
        unicodedata.lookup(f"greek capital letter {name.replace('mbda', 'mda')}"): f"$\\{name}$"
        for name in _CAPITALS
    },
    # At the start of a row, these would belong to the command that ends the last.
    "[": "{[}",
    "*": "{*}",
}
_MARKDOWN = {character: f"\\{character}" for character in "\\|_*&<>`[]$~"}
_POWER = re.compile(r"(\d)e([-+]?)0*(\d+)")

Cells = Sequence[Sequence[str]]


def latex(cells: Cells, is_text: Sequence[bool]) -> str:
    """The first row is the header. The rules are those of booktabs, if that is loaded."""

    def cell(text: str, as_text: bool) -> str:
        found = _escaped(text, _LATEX)
        if as_text:
            return found
        found = _POWER.sub(lambda m: rf"{m[1]}$\times10^{{{m[2].strip('+')}{m[3]}}}$", found)
        return f"$-${found[1:]}" if found.startswith("-") else found

    header, *rows = (
        " & ".join(cell(text, kind or not k) for text, kind in zip(row, is_text, strict=True))
        + r" \\"
        for k, row in enumerate(cells)
    )
    plain = "".join(
        rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom")
    )
    columns = "".join("l" if kind else "r" for kind in is_text)
    start = [f"{plain}%", rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule"]
    return "\n".join([*start, *rows, r"\bottomrule", r"\end{tabular}", ""])


def markdown(cells: Cells, is_text: Sequence[bool]) -> str:
    header, *rows = ([_escaped(text, _MARKDOWN) for text in row] for row in cells)
    rule = ["---" if kind else "---:" for kind in is_text]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


def _escaped(text: str, table: dict[str, str]) -> str:
    return " ".join(text.split()).translate(str.maketrans(table))
