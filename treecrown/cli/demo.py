import click

import treecrown
from treecrown.cli import options


@options.command("demo", "demo my-demo")
@click.argument("folder", default="demo")
@options.reporting
def command(folder: str) -> None:
    """Generate a synthetic plantation in FOLDER (default: demo), and run the commands on it."""
    from treecrown.report.tables import aligned

    result = treecrown.demo(folder, progress=options.talkative())
    table = [
        ("stand", "found", "truth", "trees/ha", "cover %", "top height m", "felled", "survival %")
    ]
    for row in result.rows:
        counts = str(row.count), str(result.true_counts[row.stand])
        more = f"{row.top_height_m:.1f}", str(row.felled), f"{row.survival_pct:.1f}"
        table.append(
            (row.stand, *counts, f"{row.density_per_ha:.0f}", f"{row.cover_pct:.1f}", *more)
        )
    click.echo(f"\n{aligned(table)}")
    caveat = "This plantation is synthetic; real stands are harder."
    click.echo(f"F1 against the truth: {result.f1:.3f}. {caveat}")
    report = result.folder / "report.html"
    review = result.folder / "plots.html"
    click.echo(f"Open {report}, and try the review page, {review}.")
