"""The settings of the site that `make docs` builds with Sphinx.

The pages are written to be read in the repository too. So this file points their links to the
site's own pages, and gives each tutorial a page with what it prints and draws.
"""

import re
import subprocess
import sys
from pathlib import Path

import latex2mathml.converter
from docutils import nodes

import torchlr

DOCS = Path(__file__).parent
TUTORIALS = DOCS / "generated" / "tutorials"

project, release = "torchlr", torchlr.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["examples"]
html_theme, html_title, html_show_copyright = "furo", f"torchlr {release}", False
html_math_renderer = "mathml"  # Browsers draw it themselves, so the site needs no network.
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
autodoc_default_options = {
    "members": True,
    "show-inheritance": True,
    "inherited-members": "object, tuple, str, BaseException, LowRankTensor, Operator",
}
# Some file systems cannot tell these from the classes of the same names.
autosummary_filename_map = {"torchlr.surrogate": "surrogate-call"}


def write_tutorials(app):
    """Run each script that has changed since its page was written."""
    for script in sorted((DOCS / "examples").glob("*.py")):
        page, folder = TUTORIALS / f"{script.stem}.md", TUTORIALS / script.stem
        if page.exists() and page.stat().st_mtime > script.stat().st_mtime:
            continue
        folder.mkdir(parents=True, exist_ok=True)
        command = [sys.executable, script]
        printed = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
        parts = [f"# {_title(script.stem)}", _listing(script)]
        parts += ["It prints:", f"```text\n{printed.decode()}```"]
        parts += [
            f"![{png.stem}]({script.stem}/{png.name})" for png in sorted(folder.glob("*.png"))
        ]
        page.write_text("\n\n".join(parts), "utf-8")
    files = [f for f in sorted((DOCS / "examples" / "plugin").glob("*.*")) if f.is_file()]
    parts = ["# A package of plugins", *(f"## {f.name}\n\n{_listing(f)}" for f in files)]
    (TUTORIALS / "plugin.md").write_text("\n\n".join(parts), "utf-8")


def _title(stem):
    return stem.replace("_", " ").capitalize().replace("dask", "Dask")


def _listing(file):
    return f"```{file.suffix[1:]}\n{file.read_text('utf-8')}```"


def adapt_links(app, name, source):
    text = source[0]
    if name == "index":
        text = (DOCS.parent / "README.md").read_text("utf-8").replace("](docs/", "](") + text
    text = re.sub(r"\]\(examples/(\w+)[^)]*\)", r"](generated/tutorials/\1.md)", text)
    source[0] = re.sub(r"\]\(\w+\.md#(torchlr\.)", r"](#\1", text)


def escape_formulas(app, what, name, value, options, lines):
    """In a docstring, bars and stars are mathematics or Python, and no markup."""
    for k, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...", "*")):
            parts = re.split(r"(`[^`]*`)", line)
            parts[::2] = [re.sub(r"[|*]", r"\\\g<0>", text) for text in parts[::2]]
            parts[2::2] = [re.sub(r"^(?=[^\s.,:;)])", r"\\ ", text) for text in parts[2::2]]
            lines[k] = "".join(parts)


def _mathml(display):
    def visit(writer, node):
        writer.body.append(latex2mathml.converter.convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", _mathml("inline"), _mathml("block"))
    app.connect("builder-inited", write_tutorials)
    app.connect("source-read", adapt_links)
    app.connect("autodoc-process-docstring", escape_formulas, priority=100)
