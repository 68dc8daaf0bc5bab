# Clarabel, an interior-point method, on the extensive form of a convex problem.
_target_: dpme.baselines.Clarabel
options: {} # Clarabel's own, such as +solver.options.max_iter=500
kb_per_scenario: 110
