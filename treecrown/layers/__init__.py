"""Vectors in and out: labels, stands and crown files."""
