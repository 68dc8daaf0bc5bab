"""The experiment pipeline: plan a study, run it, log it to MLflow and report on it."""
