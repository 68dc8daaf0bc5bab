# The paper's protocol. IPOPT alone runs on fewer seeds: on all of them it would take days.
experiments:
  fixed:
    - set: replications=100
    - when: instance.scenarios>120000
      set: replications=10
    - when: solver=ipopt
      set: replications=10
    - when: solver=ipopt instance.scenarios>30000
      set: replications=1
    - when: solver=ipopt instance.scenarios>80000
      set: skip='IPOPT ran out of time at this size in the paper'
  sampling:
    - set: replications=100
  interdiction:
    - set: replications=10
