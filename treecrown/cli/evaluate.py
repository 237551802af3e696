import json
from typing import Any

import click

import treecrown
from treecrown.cli import options

_TITLES = {
    "label_kind": "labels are",
    "criterion": "a match is",
    "f1": "F1",
    "mean_iou": "mean IoU",
    "count_error_pct": "count error %",
    "area_bias_pct": "crown-area bias %",
    "cd_pct": "correct detections (CD) %",
    "fp_pct": "false positives (FP) %",
    "fn_pct": "false negatives (FN) %",
    "joined_pct": "joined %",
}


@options.command(
    "evaluate",
    "evaluate out.shp labels.shp",
    "evaluate out.shp stems.gpkg --distance 3 --area plots.shp -o matches.gpkg",
)
@click.argument("crowns")
@click.argument("labels")
@click.option("--iou", type=float, default=0.5, help="The least overlap of a match.")
@click.option(
    "--distance",
    type=float,
    metavar="METRES",
    help="Match by centres.  [for points: 1.5 crown radii]",
)
@options.labels
@options.crowns_layer
@options.output_format("table", "json")
@click.option(
    "-o", "--output", metavar="FILE", help="A layer of the matched, missed and spurious trees."
)
@click.option("--overwrite", is_flag=True, help="Replace that layer if it exists.")
@options.reporting
def command(style: str | None, **arguments: Any) -> None:
    """Score crowns against labelled polygons, boxes or points, matched one to one."""
    from treecrown.report.tables import aligned

    figures = vars(treecrown.evaluate(**arguments))
    if style == "json":
        click.echo(json.dumps(figures, indent=2))
        return
    rows = []
    for name, value in figures.items():
        if value is not None:
            if isinstance(value, float):
                text = f"{value:.{1 if 'pct' in name else 3}f}"
            else:
                text = str(value)
            rows.append((_TITLES.get(name, name), text))
    click.echo(aligned(rows), nl=False)
