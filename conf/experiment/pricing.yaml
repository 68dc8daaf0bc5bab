title: Pricing
description: Proofs of an optimum inside the box of prices, against SCIP on the extensive form.
rules:
  - set: instance=pricing instance.products=5,10 solver=global,scip
