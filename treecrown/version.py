"""Checkpoints are keyed by it, so it rises with any change of results."""

VERSION = "0.5.3"
