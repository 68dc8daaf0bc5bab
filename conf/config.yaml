# Every key here, and every key of an instance, solver or schedule, can be overridden:
#   dpme study name=mine experiment=single instance.scenarios=500,2000
# See docs/studies.md in dpme's repository.
defaults:
  - _self_
  - study: default
  - experiment: single
  - instance: power_planning
  - solver: auto
  - schedule: geometric

# The whole study
name: null # the report's folder in results/; null takes the study's name
retry: false # run the failed runs again
solved_gap: 1.0e-3 # a run this near the best objective counts as solved
instance_cache_gb: 4 # past this much on disk, runs build their instances themselves

# Each run
replications: 3
first_seed: 1
seed: null # seed=3,7 lists the seeds instead
repeats: 1 # solve this many times, and take the median time
threads: 1
time_limit: 1800 # seconds
grace: 10 # seconds past the limit, plus a tenth of it, before a run is killed
memory_limit_gb: null # a run that holds more is killed; null is 90% of the machine's
skip: null # a reason to list the run as skipped and not start it

# For an instance with a sampler, or with too many scenarios to solve at once
samples: null # draw this many scenarios with each seed, and solve for those
gap_interval: false # estimate how far each x is from the true optimum, at 95%
batches: 10 # for the gap interval
batch_size: 1000 # the scenarios in each batch

# Shared by all solvers. The files in solver/ add the method and its own settings.
solver:
  tol: null # null takes the default of dpme.solve
  starts: 1
  engine: auto
  kb_per_scenario: 2 # memory to reserve when scheduling, on top of 1 GB
