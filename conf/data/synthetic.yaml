# The paper's synthetic study: y = W (x ⊙ z) + noise, with orthonormal W and each feature on in half the rows.
defaults:
  - _shared
  - _self_

name: synthetic
n_rows: 1000
n_channels: 15
n_components: 4      # the true K
sigma_x: 1.5
sigma_y: 0.5
seed: 0              # of the data; the fit has its own
scale: none          # so that the fitted sigmas are in the units above

cosine: 0.0          # between every two directions; above 0 they are oblique
strength_ratio: 1.0  # the first feature is this many times as strong as the last
rare_share: null     # the last feature is on in only this share of the rows
sort_rows: false     # put rows with the same active features together
missing_share: 0.0   # the share of values that are missing, at random
