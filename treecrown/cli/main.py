"""The ``treecrown`` command. Nothing heavy is imported until a command runs."""

import gc
import os
import sys

import click

from treecrown import __version__
from treecrown.cli import (
    change,
    check,
    classify,
    demo,
    evaluate,
    gaps,
    info,
    learn_params,
    segment,
    stability,
    stats,
)
from treecrown.util.system import use_own_proj_data


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Example:
  treecrown segment tiles/ -o out.shp
  treecrown check out.shp
  treecrown stats out.shp --stands stands.shp --check plots_answers.json

\b
Exit status: 0 done, 1 failed, 2 usage, 3 done but some inputs failed,
4 another run holds the output.""",
)
@click.version_option(__version__, prog_name="treecrown")
def main() -> None:
    """Tree crowns as polygons, and stand statistics, from aerial imagery."""


for module in (
    segment,
    learn_params,
    classify,
    stats,
    check,
    change,
    gaps,
    evaluate,
    info,
    stability,
    demo,
):
    main.add_command(module.command)


def run() -> None:
    """Run the command line. This is the entry point of the installed command."""
    # Our matrices are tiny, so BLAS threads would only spin beside ours.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    use_own_proj_data()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # What goes to a file or a pipe is UTF-8, whatever the code page.
            redirected = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if redirected else None, errors="backslashreplace")
    # Imports make many objects and little garbage; collecting then, and at exit, only takes time.
    gc.set_threshold(200_000)
    try:
        main(prog_name="treecrown")
    finally:
        gc.freeze()
