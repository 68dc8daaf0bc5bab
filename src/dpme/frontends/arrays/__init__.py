"""The array form: `FirstStage`, `Scenarios` and `BilinearProblem`."""
