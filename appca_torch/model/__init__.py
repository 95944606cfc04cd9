"""The mathematics, as functions of tensors, and the encoder. No Lightning, Hydra or files."""
