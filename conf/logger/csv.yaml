# Scalars go to csv/metrics.csv in the run's folder.
_target_: lightning.pytorch.loggers.CSVLogger
save_dir: ${hydra:runtime.output_dir}
name: csv
version: ""
