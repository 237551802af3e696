"""The ``check`` command: sample plots, their answers, and the interval of a count."""
