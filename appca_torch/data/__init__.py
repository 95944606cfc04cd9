"""From files to recordings to blocks of rows. Knows nothing of the model."""
