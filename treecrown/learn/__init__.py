"""Parameters from labels, or from the image alone."""
