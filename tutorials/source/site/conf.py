"""Sphinx's settings. Formulas become MathML, which browsers draw with no script."""

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "qinikit"
extensions = ["myst_parser"]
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


def setup(app):
    app.add_html_math_renderer("mathml", _visitor("inline"), _visitor("block"))
