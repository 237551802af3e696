"""A crown's optional attributes.

Each is a ``Measure`` in a module of its own, and a line in ``registry``.
"""
