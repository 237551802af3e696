"""The generated plantation, and the demo that runs on it."""
