# Also stop once the validation likelihood no longer rises, and keep the best model as best.ckpt.
defaults:
  - default
  - _self_

extra:
  early_stopping:
    _target_: lightning.pytorch.callbacks.EarlyStopping
    monitor: val/log_likelihood
    mode: max
    min_delta: 0.001  # nats per row
    patience: 3       # validations
  best:
    _target_: lightning.pytorch.callbacks.ModelCheckpoint
    dirpath: ${hydra:runtime.output_dir}
    filename: best
    monitor: val/log_likelihood
    mode: max
    enable_version_counter: false
