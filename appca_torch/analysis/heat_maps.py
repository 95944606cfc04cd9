"""The figures that are grids of colour: W, activity along the recording, and activity by label."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from appca_torch.analysis.canvas import (
    FONT,
    INK,
    MARGIN,
    MUTED,
    WIDTH,
    Canvas,
    fitted,
    message,
    new_canvas,
    styled,
    widest,
)
from appca_torch.analysis.channels import directions, sensor_groups
from appca_torch.model.encoder import Encoder

NO_FEATURES = "The model has no features: nothing in the data stood out from noise."
_LINE = 0.15  # inches that a line of text needs
_MOST_NUMBERS = 300  # written into the cells of one grid


@styled()
def draw_loadings(encoder: Encoder) -> Canvas:
    if not encoder.n_components:
        return message(NO_FEATURES)
    groups = sensor_groups(encoder)
    order = [channel for group in groups.values() for channel in group]
    values = directions(encoder).T[order]
    names = [fitted(encoder.channels[channel]) for channel in order]
    sensors = [fitted(name, 1.5) for name in groups] if len(groups) < len(order) else []
    left = MARGIN + widest(names) + 0.1 + (widest(sensors) * 1.15 + 0.25 if sensors else 0)
    pitch = min(0.26, 10.6 / len(order))
    top, width, height = 0.5, min(WIDTH - MARGIN - left, 0.75 * values.shape[1]), pitch * len(order)
    canvas = new_canvas(top + height + 0.75)
    axes = _grid(canvas, (left, top, width, height), values, "RdBu_r", -1)
    _number_features(canvas, left, top, width, values.shape[1])
    _name_rows(canvas, left, top, pitch, names)
    _fill_cells(axes, values, np.abs(values) >= 0.2, (width, height), lambda v: f"{v:.1f}".replace("-", "−"))
    if sensors:
        edges = np.cumsum([0, *map(len, groups.values())])
        axes.hlines(edges[1:-1], 0, values.shape[1], MUTED, linewidth=0.6)
        free = 0.0
        for name, middle in zip(sensors, top + pitch * (edges[:-1] + edges[1:]) / 2, strict=True):
            if middle >= free:
                canvas.write(MARGIN, middle, name, weight="bold")
                free = middle + _LINE
    _scale(
        canvas, left, top + height + 0.2, "RdBu_r", ("−1", "0", "1"), "weight of the channel in the feature"
    )
    return canvas


def _grid(
    canvas: Canvas, box: tuple[float, float, float, float], values: np.ndarray, colours: Any, low: float
) -> Axes:
    """Cell (i, j) spans j to j + 1 across and i to i + 1 down."""
    axes = canvas.panel(*box)
    extent = (0, values.shape[1], len(values), 0)
    axes.imshow(values, colours, vmin=low, vmax=1, aspect="auto", interpolation="none", extent=extent)
    axes.set(xticks=[], yticks=[], autoscale_on=False)
    axes.spines[:].set_visible(True)
    return axes


def _name_rows(canvas: Canvas, left: float, top: float, pitch: float, names: list[str]) -> None:
    for row in range(0, len(names), math.ceil(_LINE / pitch)):
        canvas.write(left - 0.08, top + pitch * (row + 0.5), names[row], ha="right")


def _number_features(canvas: Canvas, left: float, top: float, width: float, count: int) -> None:
    canvas.write(left + width / 2, top - 0.34, "Feature", ha="center", color=MUTED)
    pitch = width / count
    for k in range(0, count, math.ceil(0.16 / pitch)):
        size = FONT if pitch > 0.22 else FONT - 1.5
        canvas.write(left + pitch * (k + 0.5), top - 0.12, str(k + 1), ha="center", size=size)


def _fill_cells(
    axes: Axes,
    values: np.ndarray,
    shown: np.ndarray,
    size: tuple[float, float],
    spell: Callable[[float], str],
) -> None:
    """Write the values into their cells, if there is room."""
    if size[0] / values.shape[1] < 0.33 or size[1] / len(values) < _LINE or shown.sum() > _MOST_NUMBERS:
        return
    for row, column in np.argwhere(shown):
        value = values[row, column]
        colour = "white" if abs(value) > 0.6 else INK
        axes.text(
            column + 0.5,
            row + 0.5,
            spell(value),
            ha="center",
            va="center_baseline",
            size=FONT - 1,
            color=colour,
        )


def _scale(
    canvas: Canvas, left: float, top: float, colours: Any, marks: tuple[str, ...], meaning: str
) -> None:
    width = 1.8
    _grid(canvas, (left, top, width, 0.12), np.linspace(0, 1, 64)[None], colours, 0)
    for place, mark in zip(np.linspace(left, left + width, len(marks)), marks, strict=True):
        canvas.write(place, top + 0.26, mark, ha="center", color=MUTED)
    canvas.write(left + width + 0.15, top + 0.06, meaning, color=MUTED)
