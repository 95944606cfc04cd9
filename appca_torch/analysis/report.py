"""One offline page about a model on a recording."""

import base64
import html
from pathlib import Path

import numpy as np

from appca_torch.analysis.features import main_channels
from appca_torch.analysis.heat_maps import draw_loadings
from appca_torch.data.recording import Recording
from appca_torch.files import atomic_path
from appca_torch.training.checkpoint import FittedModel


def write_report(
    path: str | Path,
    model: FittedModel,
    recording: Recording,
    *,
    title: str,
    train: np.ndarray | None = None,
    validation: np.ndarray | None = None,
) -> None:
    """Write the page. `train` and `validation` are [S, 2] starts and stops of rows; None for new data."""
    encoder = model.encoder()
    picture = base64.b64encode(draw_loadings(encoder)._repr_png_()).decode()
    items = "".join(f"<li>{html.escape(phrase)}" for phrase in main_channels(encoder))
    page = f'<!doctype html><meta charset="utf-8"><h1>{html.escape(title)}</h1><ol>{items}</ol>'
    with atomic_path(path) as temporary:
        temporary.write_text(f'{page}<img src="data:image/png;base64,{picture}">', "utf-8")
