# Several processes, each with a share of the rows. Under torchrun, it sets devices and num_nodes.
defaults:
  - cpu
  - _self_

strategy: ddp
devices: 2  # processes on each machine
