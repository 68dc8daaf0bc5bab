# In outer round k = 0, 1, ... the value is start * (k + 1)**-power.
gamma:
  _target_: dpme.methods.Polynomial
  start: 15
  power: 3
epsilon:
  _target_: dpme.methods.Polynomial
  start: 1.0e-3
  power: 0.5
