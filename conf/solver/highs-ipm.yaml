# HiGHS's interior-point method on the extensive form, which suits some large linear problems.
defaults:
  - highs
  - _self_

options: {solver: ipm}
