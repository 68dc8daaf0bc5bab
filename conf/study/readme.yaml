# The README's comparisons, on one seed. instance.scenarios=20 is a quick trial.
experiments:
  convex:
    - set: replications=1 time_limit=15
  pricing:
    - set: replications=1 time_limit=25
  facilities:
    - set: replications=1 time_limit=25
  servers:
    - set: replications=1 time_limit=25
  interdiction:
    - set: instance.scenarios=1000 instance.rows=10 instance.columns=10 solver=auto replications=1 time_limit=60
  fixed:
    - set: instance.scenarios=10000,1000000 solver=auto,ipopt replications=1 time_limit=60
    - when: solver=ipopt instance.scenarios>10000
      set: skip='this study runs IPOPT up to 10,000 scenarios'
