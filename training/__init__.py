"""Rebuilds the weights in treecrown/weights: run `make model`. Not installed with the package."""
