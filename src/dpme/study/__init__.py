"""The experiment pipeline: plan a study, run it, log it to MLflow and report on it.

Private, but for what `workflow.py` gives to the Snakefiles that `dpme init` has laid out.
"""
