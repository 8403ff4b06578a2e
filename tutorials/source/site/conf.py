"""Sphinx's settings. Formulas become MathML, which browsers draw with no script."""

import inspect
import re
from functools import cache

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.addnodes import pending_xref

import qinikit

project = html_title = "qinikit"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
napoleon_google_docstring = False  # a second pass would undo `_before_napoleon`
smartquotes = False  # quotation marks in the reference are Python's
default_role = "code"
autodoc_typehints = "none"  # each argument's entry gives its type in words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "sphinx_book_theme"
html_theme_options = {
    "use_download_button": False,
    "use_fullscreen_button": False,
    "footer_content_items": [],
    "navbar_persistent": [],
}
html_context = {"default_mode": "light"}
html_static_path = ["static"]
html_extra_path = ["extra"]
html_css_files = ["lessons.css"]
html_js_files = ["explorer.js"]
html_copy_source = False
html_math_renderer = "mathml"


def _visitor(display):
    def visit(translator, node):
        markup = convert(node.astext(), display=display)
        block = display == "block"
        translator.body.append(
            f'<div class="formula">{markup}</div>' if block else markup
        )
        raise nodes.SkipNode

    return visit, None


def _without_catch_all(app, what, name, thing, options, signature, returns):
    """`**misspelt` is there only to give a clear error."""
    return signature and signature.replace(", **misspelt", ""), returns


def _before_napoleon(app, what, name, thing, options, lines):
    """Mark up what Napoleon would misread, or leave without a link."""
    if what in ("property", "attribute") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"  # it takes all before the first colon for a type
    section = ""
    for i, line in enumerate(lines):
        if line.startswith("---"):
            section = lines[i - 1]
        elif section == "Returns" and not line.startswith(" "):
            lines[i] = re.sub(r"\w+", _class_link, line)


def _class_link(word):
    path = _paths().get(word[0])
    return f":class:`~{path}`" if path and word[0][0].isupper() else word[0]


@cache
def _paths():
    """The full name of each public class and function, by the ways a page writes it."""
    paths = {}
    modules = [
        getattr(qinikit, name)
        for name in ("designs", "studies", "widgets", "exercises")
    ]
    for module in [*modules, qinikit]:
        for name in module.__all__:
            path = f"{module.__name__}.{name}"
            paths[path] = path
            if inspect.isclass(getattr(module, name)):
                paths[name] = path
            elif module is qinikit:
                paths["df.qini" if name == "qini" else f"df.qini.{name}"] = path
    return paths


def _link_names(app, doctree):
    """In the reference, a public name in code type leads to its entry."""
    if not app.env.docname.startswith(("api/", "reference/")):
        return
    for code in list(doctree.findall(nodes.literal)):
        path = _paths().get(code.astext().partition("(")[0])
        if path and not isinstance(
            code.parent, pending_xref | nodes.reference | nodes.title
        ):
            link = pending_xref("", refdomain="py", reftype="obj", reftarget=path)
            code.replace_self(link)
            link += code


def setup(app):
    app.connect("autodoc-process-docstring", _before_napoleon, priority=400)
    app.connect("doctree-read", _link_names)
    app.connect("autodoc-process-signature", _without_catch_all)
    app.add_html_math_renderer("mathml", _visitor("inline"), _visitor("block"))
