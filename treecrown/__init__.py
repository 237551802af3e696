"""Tree crowns and stand statistics from aerial imagery, by the gas-of-circles active contour.

The names in ``__all__`` are the public interface; every module is private. They load on first use,
so that importing the package, and ``treecrown --help``, cost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from treecrown.util.system import use_own_proj_data
from treecrown.version import VERSION

__version__ = VERSION

if TYPE_CHECKING:
    from treecrown.batch.run import segment as segment
    from treecrown.contour.stability import stability as stability
    from treecrown.errors import OutputLockedError as OutputLockedError
    from treecrown.errors import TreecrownError as TreecrownError
    from treecrown.example.run import demo as demo
    from treecrown.imagery.info import info as info
    from treecrown.inventory.change.run import change as change
    from treecrown.inventory.check.run import check as check
    from treecrown.inventory.evaluate import evaluate as evaluate
    from treecrown.inventory.gaps.run import gaps as gaps
    from treecrown.inventory.species.run import classify as classify
    from treecrown.inventory.stats.run import stats as stats
    from treecrown.learn.run import learn_params as learn_params
    from treecrown.params import Params as Params
    from treecrown.stored import load_params as load_params

_HOMES = {
    "OutputLockedError": "errors",
    "Params": "params",
    "TreecrownError": "errors",
    "change": "inventory.change.run",
    "check": "inventory.check.run",
    "classify": "inventory.species.run",
    "gaps": "inventory.gaps.run",
    "demo": "example.run",
    "evaluate": "inventory.evaluate",
    "info": "imagery.info",
    "learn_params": "learn.run",
    "load_params": "stored",
    "segment": "batch.run",
    "stability": "contour.stability",
    "stats": "inventory.stats.run",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'treecrown' has no attribute '{name}'")
    use_own_proj_data()
    return getattr(import_module(f"treecrown.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
