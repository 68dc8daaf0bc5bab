_target_: dpme.baselines.Knitro
variant: cg-1
max_iterations: 10000
kb_per_scenario: 110
