"""The ``change`` command: felled and new trees between two flights."""
