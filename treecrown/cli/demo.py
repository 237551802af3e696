import click

import treecrown
from treecrown.cli import options


@click.command(
    "demo",
    epilog="""\b
Example:
  treecrown demo my-demo""",
)
@click.argument("folder", default="demo")
@options.reporting
def command(folder: str) -> None:
    """Generate a synthetic plantation in FOLDER (default: demo), and run the main commands on it."""
    from treecrown.report.tables import aligned

    result = treecrown.demo(folder, progress=options.talkative())
    table = [("stand", "found", "truth", "trees/ha", "cover %", "top height m", "felled", "survival %")]
    for row in result.rows:
        counts = str(row.count), str(result.true_counts[row.stand])
        more = f"{row.top_height_m:.1f}", str(row.felled), f"{row.survival_pct:.1f}"
        table.append((row.stand, *counts, f"{row.density_per_ha:.0f}", f"{row.cover_pct:.1f}", *more))
    click.echo(f"\n{aligned(table)}")
    click.echo(
        f"F1 against the truth: {result.f1:.3f}. This plantation is synthetic; real stands are harder."
    )
    click.echo(
        f"Open {result.folder / 'report.html'}, and try the review page, {result.folder / 'plots.html'}."
    )
