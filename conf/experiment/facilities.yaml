title: Facility location
description: A binary first stage with CVaR, against HiGHS and SCIP on the extensive form.
rules:
  - set: instance=facility_location solver=auto,highs,scip
