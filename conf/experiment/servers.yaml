title: Server location
description: Integers in both stages, against HiGHS and SCIP on the extensive form.
rules:
  - set: instance=server_location solver=auto,highs,scip
