import json
from typing import Any

import click

import treecrown
from treecrown.cli import options


@options.command(
    "stability", "stability --radius 4 --lambda 5.88 --alpha 5.88 --plot stability.png"
)
@click.option("--radius", type=float, required=True, metavar="R", help="r₀, in any unit of length.")
@click.option("--lambda", "lam", type=float, default=1.0, metavar="L", help="The length weight.")
@click.option("--alpha", type=float, metavar="A", help="The area weight.  [default: 0.8 λ / d]")
@click.option("--d", type=float, metavar="D", help="The reach of the interaction.  [default: R]")
@click.option("--epsilon", type=float, metavar="E", help="The width of its fall.  [default: D]")
@click.option(
    "--plot", metavar="FILE", help="Draw e₀(r), e₂(m) and the fold, as .png, .svg or .pdf."
)
@options.output_format("table", "json")
@options.reporting
def command(style: str | None, **arguments: Any) -> None:
    """Derive β, and say whether a circle of this radius is a minimum of the prior.

    An unstable answer is a result, and exits 0.
    """
    from treecrown.contour.stability import describe_alpha_range

    plot = arguments.pop("plot")
    result = treecrown.stability(**arguments)
    if plot:
        from treecrown.report.stability_plot import plot_stability

        plot_stability(result, plot)
    if style == "json":
        click.echo(
            json.dumps(
                {"lambda" if k == "lam" else k: v for k, v in vars(result).items()}, indent=2
            )
        )
        return
    rows = {
        "given": f"r₀ = {result.radius:g}, λ = {result.lam:g}, α = {result.alpha:g}, "
        f"d = {result.d:g}, ε = {result.epsilon:g}",
        "β": f"{result.beta:.4g}" if result.beta else "none",
        "e₀": _energy(result.e0),
        **{f"e₂({m})": f"{round(e, 9) + 0:.4g}" for m, e in enumerate(result.e2[:11])},
        "barrier radius": "none"
        if result.barrier_radius is None
        else f"{result.barrier_radius:.4g}",
        "stable α": describe_alpha_range(result),
        "verdict": result.verdict,
    }
    click.echo("\n".join(f"{name:<16}{value}" for name, value in rows.items()))


def _energy(e0: float) -> str:
    if e0 < 0:
        return f"{e0:.4g} (negative: circles pay for themselves without data)"
    return f"{e0:.4g}"
