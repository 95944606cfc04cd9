"""Random streams named by what they are for, so that a checkpoint needs no generator state."""

import hashlib

import numpy as np


def derive_seed(*key: int | str) -> int:
    """A 63-bit seed that depends on every part of `key`, such as (seed, "births", step, rank)."""
    digest = hashlib.blake2b("/".join(map(str, key)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def numpy_generator(*key: int | str) -> np.random.Generator:
    """For small draws on the host: torch's Beta and Gamma take no generator."""
    return np.random.default_rng(derive_seed(*key))
