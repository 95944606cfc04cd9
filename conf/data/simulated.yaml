# A simulated person with five 3-axis accelerometers at 120 Hz, in bouts of activities that move different limbs.
defaults:
  - _shared
  - _self_

name: simulated
minutes: 45
seed: 0  # of the data; the fit has its own
