"""The ``stats`` command: counts, areas and stems for each stand."""
