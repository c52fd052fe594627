"""Write equations as MathML, which browsers show with no script and no network."""

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging

logger = logging.getLogger(__name__)


def _write(translator, node):
    is_block = isinstance(node, nodes.math_block)
    # A blank line separates equations.
    for latex in node.astext().split("\n\n"):
        try:
            markup = tex2mathml(latex, as_block=is_block)
        except MathError as error:
            logger.warning("Cannot convert an equation: %s", error, location=node)
            continue
        if is_block:
            markup = (
                f"{translator.starttag(node, 'div', CLASS='equation')}{markup}</div>"
            )
        translator.body.append(markup)
    raise nodes.SkipNode


def setup(app):
    """Register the renderer with Sphinx."""
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))
    return {"parallel_read_safe": True}
