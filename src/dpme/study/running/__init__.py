"""Build instances and run solvers, each in a process that may fail without harm."""
