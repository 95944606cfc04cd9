"""Each feature in words and numbers."""

from collections.abc import Sequence

import numpy as np

from appca_torch.analysis.channels import directions
from appca_torch.model.encoder import Encoder

_MAIN_SHARE = 0.8
_MOST_NAMED = 3


def main_channels(encoder: Encoder) -> list[str]:
    """For each feature, its few main channels with their shares of its squared loadings."""
    return [_main_parts(encoder.channels, direction**2) for direction in directions(encoder)]


def _main_parts(names: Sequence[str], shares: np.ndarray) -> str:
    order = np.argsort(-shares, kind="stable")
    needed = min(int(np.searchsorted(shares[order].cumsum(), _MAIN_SHARE)) + 1, len(order))
    named = ", ".join(f"{names[i]} ({100 * shares[i]:.0f} %)" for i in order[: min(needed, _MOST_NAMED)])
    return named + (f" and {needed - _MOST_NAMED} more" if needed > _MOST_NAMED else "")
