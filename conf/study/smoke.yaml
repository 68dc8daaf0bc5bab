# Every stage of the pipeline, on small instances.
experiments:
  fixed:
    - set: instance.scenarios=100,400 replications=2
  sampling:
    - set: instance.scenarios=2000 instance.sigma=2 solver.eta=100,400 replications=2
  interdiction:
    - set: instance.scenarios=50 instance.rows=3 instance.columns=3 solver.eta=20 replications=1
