"""The Lightning layer and the checkpoint format."""
