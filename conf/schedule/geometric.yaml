# In outer round k = 0, 1, ... the value is start * factor**k.
gamma:
  _target_: dpme.methods.Geometric
  start: 15
  factor: 0.1
epsilon:
  _target_: dpme.methods.Geometric
  start: 1.0e-3
  factor: 1
