"""What users store, each with a version."""
