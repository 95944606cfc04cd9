"""Fit adaptive probabilistic PCA: `python train.py [overrides]`, the same as `appca train`."""

import sys

from appca_torch.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
