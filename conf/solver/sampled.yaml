# Algorithm 2 of the paper: outer round k = 0, 1, ... uses eta * (k + 1) scenarios.
defaults:
  - dpme
  - _self_

_target_: dpme.methods.Sampled
eta: 400
sample_size:
  _target_: dpme.methods.Linear
  rate: ${solver.eta}
