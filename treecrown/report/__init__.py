"""Statistics, evaluation and pictures."""
