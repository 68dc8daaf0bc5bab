# SCIP's global solve of the extensive form, with integers, cones and products.
_target_: dpme.baselines.Scip
options: {} # SCIP's own, such as {limits/nodes: 1000}
kb_per_scenario: 200
