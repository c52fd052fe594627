"""What all figures share."""

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
PRIOR_COLOR = "0.85"


def color(index: int) -> str:
    """Give the colour of the ``index``-th condition or kind."""
    return COLORS[index % len(COLORS)]


def literal(name: object) -> str:
    """Keep a user's name as text, where Matplotlib would read ``$x$`` as a formula."""
    return str(name).replace("$", r"\$")


def finish(figure: Figure, show: bool) -> Figure:
    """Show a figure if that is wanted and there is a screen to show it on."""
    if show and plt.get_backend().lower() not in ("agg", "pdf", "ps", "svg"):
        plt.show()
    return figure
