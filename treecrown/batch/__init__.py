"""Windows, executors, checkpoints and the publication of a run."""
