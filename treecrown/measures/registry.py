"""Every measure that there is. Their fields and columns come in this order."""

from treecrown.measures.height import Height
from treecrown.measures.measure import Measure
from treecrown.measures.vitality import Vitality

MEASURES: list[type[Measure]] = [
    Height,
    Vitality,
]
