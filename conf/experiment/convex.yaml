title: Convex models
description: Nine ordinary convex models, against Clarabel and HiGHS on the extensive form.
rules:
  - set: >-
      instance=convex solver=auto,clarabel,highs
      instance.model=network_capacity,dispatch,crops,blending,staffing,index_tracking,inventory,relief,rendezvous
