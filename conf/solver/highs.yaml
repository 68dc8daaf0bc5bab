# HiGHS on the extensive form: the dual simplex method, or branch and cut with integers.
_target_: dpme.baselines.Highs
options: {} # HiGHS's own, such as +solver.options.presolve='off'
kb_per_scenario: 110
