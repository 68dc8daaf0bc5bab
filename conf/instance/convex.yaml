# Ordinary convex models in cvxpy: linear, quadratic and conic.
_target_: dpme.families.convex
model: crops
scenarios: null # null takes the model's own number, times scale
scale: 1
