"""What ``learn_params`` hands to each likelihood."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

from treecrown.evidence.likelihood import Resources
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.examples import Examples
from treecrown.params import Params


@dataclass(frozen=True)
class Task:
    """All that fitting a likelihood needs."""

    examples: Examples
    mosaics: Sequence[Mosaic]
    """All the imagery, with labels or without."""
    asked: Params
    """The user's radius, unit and method."""
    likelihood: str
    features: Sequence[str]
    """The bands and indices that Gaussians may be fitted to."""
    resources: Resources
    threads: Executor
    tick: Callable[..., object]
    """Advances the progress bar."""
    progress: bool
