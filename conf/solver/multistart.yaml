# The accelerated method from several points, for problems with local minima.
defaults:
  - accelerated
  - _self_

starts: 10
