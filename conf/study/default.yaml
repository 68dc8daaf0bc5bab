# Every cell of the paper, with few replications, and the general solvers on the smaller sizes.
experiments:
  fixed:
    - set: replications=3
    - when: instance.scenarios>120000
      set: replications=2
    - when: solver=ipopt,knitro-direct,knitro-cg-1,knitro-cg-2 instance.scenarios>10000
      set: skip='the default study runs this solver up to 10,000 scenarios'
  sampling:
    - set: replications=3
  interdiction:
    - set: replications=2
