"""The ``gaps`` command: planting patterns, and their empty places."""
