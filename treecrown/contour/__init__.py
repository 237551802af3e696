"""The paper: prior, stability, Gaussian evidence, level sets, seeds and outlines. Arrays only."""
