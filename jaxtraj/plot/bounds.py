"""How a proof went: the best value and the bound over time, and the gap between them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxtraj.plot.progress import BEST, LINE


def draw(axes: Sequence[Axes], history: np.ndarray) -> None:
    """On two axes, from rows of the seconds, the best value and the bound."""
    seconds, best, bound = np.where(np.isfinite(history), history, np.nan).T
    marker = "." if len(seconds) <= 60 else ""
    axes[0].plot(seconds, best, color=BEST, label="best value", drawstyle="steps-post", marker=marker)
    axes[0].plot(seconds, bound, color=LINE, label="bound", drawstyle="steps-post", marker=marker)
    axes[0].legend()
    gap = np.abs(best - bound) / np.maximum(np.abs(best), 1)
    axes[1].plot(seconds, gap, color=LINE, drawstyle="steps-post", marker=marker)
    if np.any(gap > 0):
        axes[1].set_yscale("log")
    axes[0].set(ylabel="fun")
    axes[1].set(xlabel="seconds", ylabel="gap", xlim=(0, None))
    for ax in axes:
        ax.grid(alpha=0.25)
