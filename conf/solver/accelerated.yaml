_target_: dpme.methods.Accelerated
max_sweeps: 2000
