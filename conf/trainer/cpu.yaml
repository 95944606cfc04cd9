# Arguments of lightning.Trainer. Add any other with a plus: +trainer.min_steps=100
accelerator: cpu
devices: 1
num_nodes: 1
max_steps: -1           # -1: no limit. A fit stops by itself once it has converged
max_epochs: null        # passes over the training rows
max_time: null          # such as "00:01:30:00" for days:hours:minutes:seconds
val_check_interval: null  # steps between validations; null is 20, or a fiftieth of a long fit
limit_val_batches: 1    # batches in each; the final figures use more
log_every_n_steps: 1
enable_progress_bar: true
