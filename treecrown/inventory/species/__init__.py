"""``classify``: each crown's species, or any other class that the user has examples of."""
