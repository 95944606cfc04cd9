checkpoint_every_n_steps: 25  # of last.ckpt; skipped while writing takes over a twentieth of the time
extra: {}                     # further Lightning callbacks by name, each with a _target_
