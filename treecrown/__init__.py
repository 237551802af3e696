"""Tree crowns and stand statistics from aerial imagery, by the gas-of-circles active contour.

The names in ``__all__`` are the public interface; every module is private. They load on first use, so
that importing the package, and ``treecrown --help``, cost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from treecrown.batch.run import segment
    from treecrown.errors import OutputLockedError, TreecrownError
    from treecrown.example.run import demo
    from treecrown.formats.paramfile import load_params
    from treecrown.geo.info import info
    from treecrown.inventory.change import change
    from treecrown.inventory.check import check
    from treecrown.inventory.evaluate import evaluate
    from treecrown.inventory.gaps import gaps
    from treecrown.inventory.stats import stats
    from treecrown.learn.run import learn_params
    from treecrown.model.stability import stability

__all__ = [
    "OutputLockedError",
    "TreecrownError",
    "change",
    "check",
    "demo",
    "evaluate",
    "gaps",
    "info",
    "learn_params",
    "load_params",
    "segment",
    "stability",
    "stats",
]
_HOMES = {
    "OutputLockedError": "errors",
    "TreecrownError": "errors",
    "change": "inventory.change",
    "check": "inventory.check",
    "gaps": "inventory.gaps",
    "demo": "example.run",
    "evaluate": "inventory.evaluate",
    "info": "geo.info",
    "learn_params": "learn.run",
    "load_params": "formats.paramfile",
    "segment": "batch.run",
    "stability": "model.stability",
    "stats": "inventory.stats",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'treecrown' has no attribute '{name}'")
    return getattr(import_module(f"treecrown.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
