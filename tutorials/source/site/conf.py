"""Sphinx's settings. Formulas become MathML, which browsers draw with no script."""

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "qinikit"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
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


def setup(app):
    app.connect("autodoc-process-signature", _without_catch_all)
    app.add_html_math_renderer("mathml", _visitor("inline"), _visitor("block"))
