"""The report's figures, for a notebook."""

from matplotlib.figure import Figure

from appca_torch.analysis import heat_maps
from appca_torch.model.encoder import Encoder


def loadings_figure(encoder: Encoder) -> Figure:
    """W as a heat map: channels grouped by sensor, and each feature's loadings at unit length."""
    return heat_maps.draw_loadings(encoder)
