"""The settings with which Sphinx builds the site: make docs."""

import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx

import unfolded_isac

project = "unfolded-isac"
release = unfolded_isac.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run the notebook.

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the shapes in words.
autodoc_preserve_defaults = True
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

_PART = re.compile(r"^## (.*)\n\n((?:- \[.*\]\(.*\)\n)+)", re.MULTILINE)


def _contents(app: Sphinx, page: str, source: list[str]) -> None:
    """An index is plain Markdown. Each of its lists of links becomes a table of contents."""

    def toctree(part: re.Match[str]) -> str:
        pages = "\n".join(re.findall(r"\]\((.*)\.\w+\)", part[2]))
        caption = f":caption: {part[1]}\n" if page == "index" else ""
        return f"{part[0]}\n```{{toctree}}\n:hidden:\n{caption}\n{pages}\n```\n"

    if page.endswith("index"):
        source[0] = _PART.sub(toctree, source[0])


def _link_pages(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list) -> None:
    """In a docstring, the path of a page becomes a link."""
    lines[:] = [re.sub(r"docs/(\w+)\.md", r":doc:`/\1`", line) for line in lines]


def _link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """A public name in backticks becomes a link to the reference."""
    known = app.env.domains["py"].data["objects"]
    for literal in list(tree.findall(nodes.literal)):
        name = literal.astext()
        found = known.get(f"unfolded_isac.{name}")
        is_also_a_split = name == "train"
        if found and not is_also_a_split and isinstance(literal.parent, nodes.paragraph):
            address = f"{app.builder.get_relative_uri(page, found.docname)}#{found.node_id}"
            literal.replace_self(nodes.reference("", "", literal.deepcopy(), refuri=address))


def _write_equation(writer: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the site needs no script from the network."""
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", _contents)
    app.connect("autodoc-process-docstring", _link_pages)
    app.connect("doctree-resolved", _link_names)
    app.add_html_math_renderer("mathml", (_write_equation, None), (_write_equation, None))
