# Algorithm 2 with a sample that starts at eta scenarios and doubles in each outer round.
defaults:
  - dpme
  - _self_

_target_: dpme.methods.Sampled
eta: 400
sample_size:
  _target_: dpme.methods.Geometric
  start: ${solver.eta}
  factor: 2
