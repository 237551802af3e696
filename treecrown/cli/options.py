"""What the commands share: options, messages and exit codes."""

import functools
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from treecrown.errors import OutputLockedError, TreecrownError
from treecrown.imagery.remote import without_secrets
from treecrown.settings import METHODS
from treecrown.util.alerts import is_alert
from treecrown.util.files import cannot_write, is_from_numba
from treecrown.util.system import library_fault

log = logging.getLogger("treecrown")
Command = Callable[..., Any]
SOME_FAILED = 3


def command(name: str, *examples: str) -> Callable[[Command], click.Command]:
    """Declare a command whose help ends with ``examples``.

    Each is what follows the word treecrown.
    """
    lines = "".join(f"\n  treecrown {example}" for example in examples)
    epilog = f"\b\n{'Examples' if len(examples) > 1 else 'Example'}:{lines}"
    return click.command(name, epilog=epilog, context_settings={"show_default": True})


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(
        lambda inner, option: option(inner), reversed(options), command
    )


band = click.option(
    "--band",
    metavar="N|NAME",
    help="The band or index to use: a number, nir, red …, ndvi, greenness or brightness.",
)
raster = together(
    click.option(
        "--bands", metavar="LIST", help="What each band is, in order, such as nir,red,green."
    ),
    click.option(
        "--crs", metavar="CRS", help="The CRS of rasters that declare none, such as EPSG:25832."
    ),
    click.option(
        "--nodata", metavar="VALUE|none", help="The value of unimaged pixels.  [default: found]"
    ),
    click.option("--recursive", is_flag=True, help="Read subfolders too."),
)
prefer = click.option(
    "--prefer",
    metavar="TEXT",
    help="Where flights overlap, take the files with this in their path.",
)
model = click.option(
    "--model", metavar="FOLDER", help="A copy of the teacher's model.  [default: one download]"
)
stands = together(
    click.option("--stands", metavar="FILE", help="Stand polygons: statistics are for each."),
    click.option("--stand-id", metavar="FIELD", help="The field that names the stands."),
    click.option("--layer", metavar="NAME", help="The stands' layer, in a file with several."),
    click.option(
        "--encoding", metavar="NAME", help="The code page of the stands' names, such as cp1250."
    ),
)
label_class = click.option(
    "--class",
    "label_class",
    metavar="NAMES",
    help=(
        "The classes that are trees, with commas between them; or all.  [default: the one called "
        "tree]"
    ),
)
labels = together(
    label_class,
    click.option("--area", metavar="FILE", help="Polygons within which every tree is labelled."),
    click.option("--layer", metavar="NAME", help="The labels' layer, in a file with several."),
)
crowns_layer = click.option(
    "--crowns-layer", metavar="NAME", help="The crowns' layer, if there are several."
)
method = click.option(
    "--method",
    type=click.Choice(METHODS),
    help=(
        "A level set for each crown (the default); one for all, as in the paper; or one of its "
        "baselines."
    ),
)
radius = click.option(
    "--radius",
    type=float,
    metavar="METRES",
    help="Fix the typical crown radius; pixels if there is no georeferencing.",
)


def layer_output(default: str) -> Callable[[Command], Command]:
    output = click.option(
        "-o", "--output", default=default, metavar="FILE", help="The layer to write."
    )
    return together(
        output, click.option("--overwrite", is_flag=True, help="Replace it if it exists.")
    )


def output_format(*choices: str) -> Callable[[Command], Command]:
    return click.option(
        "--format", "style", type=click.Choice(choices), help=f"[default: {choices[0]}]"
    )


def talkative() -> bool:
    return not click.get_current_context().meta["quiet"]


def reporting(command: Command) -> Command:
    """Give a command -q, -v and --log-file, and turn its errors into a message and exit code."""

    @click.option(
        "-q",
        "--quiet",
        is_flag=True,
        help="Say only what fails, what is in doubt, and what is news.",
    )
    @click.option("-v", "--verbose", is_flag=True, help="Say more, with timestamps.")
    @click.option("--log-file", metavar="FILE", help="Append timestamped messages to this file.")
    @functools.wraps(command)
    def wrapped(quiet: bool, verbose: bool, log_file: str | None, **arguments: Any) -> None:
        context = click.get_current_context()
        context.meta["quiet"] = quiet
        with _messages(quiet, verbose) as add_file:
            try:
                add_file(log_file)
                status = command(**arguments) or 0
            except TreecrownError as error:
                log.error("%s", error)
                if isinstance(error, OutputLockedError):
                    status = 4
                else:
                    status = 1
            except BrokenPipeError:
                raise
            except OSError as error:
                named = f"{error.filename or 'output'}: {error.strerror or error}."
                advice = f"{named} Check the path, its permissions and the free space."
                log.error("%s", cannot_write("", error) if is_from_numba(error) else advice)
                status = 1
            except ImportError as error:
                log.error("%s.", library_fault(error.name or "A library", error))
                status = 1
            except MemoryError:
                log.error(
                    "Out of memory. Lower --jobs or --window, and run the same command again."
                )
                status = 1
            except (click.ClickException, click.Abort):
                raise
            except Exception as error:
                where = log_file and f"Its traceback is in {log_file}"
                where = where or "--log-file FILE keeps its traceback"
                cause = " ".join(str(error).split())[:300]
                log.error(
                    "Unexpected %s: %s. %s; please report it.", type(error).__name__, cause, where
                )
                log.info("Traceback:", exc_info=True)
                status = 1
        context.exit(status)

    return wrapped


class _Stamped(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return without_secrets(super().format(record))


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        if record.levelno >= logging.WARNING:
            level = f"{record.levelname.title()}: "
        else:
            level = ""
        return level + without_secrets(record.getMessage())


@contextmanager
def _messages(quiet: bool, verbose: bool) -> Iterator[Callable[[str | None], None]]:
    stamped = _Stamped("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    console = logging.StreamHandler(sys.stderr)
    console.addFilter(
        lambda record: not quiet or record.levelno >= logging.ERROR or is_alert(record)
    )
    console.addFilter(lambda record: verbose or not record.exc_info)
    console.setFormatter(stamped if verbose else _Plain())
    handlers: list[logging.Handler] = [console]

    def add_file(path: str | None) -> None:
        if path:
            handlers.append(logging.FileHandler(path, encoding="utf-8", errors="backslashreplace"))
            handlers[-1].setFormatter(stamped)
            log.addHandler(handlers[-1])

    level = log.level
    logging.raiseExceptions = False  # a full disk under the log is no reason for a traceback
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    log.addHandler(console)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            if not sys.warnoptions:  # the libraries' warnings are for programmers
                warnings.simplefilter("ignore")
            yield add_file
    finally:
        log.setLevel(level)
        for handler in handlers:
            log.removeHandler(handler)
            with suppress(OSError):
                handler.close()
