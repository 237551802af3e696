"""How well ``classify`` names crowns on lysva and bartlett, with whole plots held out.

python -m benchmarks.species DATA [--part NAME] [--keep FOLDER]
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import KDTree

import treecrown
from benchmarks.common import print_table, run_parts
from benchmarks.stands import read_layer, write_layer
from treecrown.ground import centres
from treecrown.inventory.crowns import read_crowns
from treecrown.inventory.species.examples import read_examples
from treecrown.inventory.species.layer import classes_of
from treecrown.inventory.species.run import Classification

CONIFERS = ("Spruce", "Fir", "Pine")
_LEAST_DOMINANT = 16.0  # centimetres
_DOMINANT_WITHIN = 2.5  # metres: a dominant stem is the thickest so far around
_FEW = 20  # labels a class
_BARTLETT = ("maple", "hemlock", "beech", "birch")
_HEADER = ("Classes", "Crowns scored", "Accuracy", "The commonest class")


def lysva_crowns(data: Path, work: Path) -> Path:
    return treecrown.segment(data / "lysva", work / "lysva.shp").output


def _dominant(places: np.ndarray, diameters: np.ndarray) -> np.ndarray:
    neighbours = KDTree(places).query_ball_point(places, _DOMINANT_WITHIN)
    thickest = np.array([diameters[near].max() for near in neighbours])
    return (diameters >= _LEAST_DOMINANT) & (diameters == thickest)


def _own_scores(name: str, result: Classification) -> tuple[str, ...]:
    examples = sum(row.examples or 0 for row in result.rows)
    return name, str(examples), f"{result.accuracy:.3f}", f"{result.commonest_share:.3f}"


def lysva(data: Path, work: Path) -> None:
    crowns = lysva_crowns(data, work)
    stems, field, crs = read_layer(data / "lysva/labels.shp")
    dominant = _dominant(centres(stems), np.nan_to_num(field["dbh_cm"]))
    stems = stems[dominant]
    species = field["species"][dominant]
    plots = field["plot"][dominant]
    leaves = np.where(np.isin(species, CONIFERS), "conifer", "broadleaf")
    labels = write_layer(work / "dominant.gpkg", stems, crs, species=species, leaf=leaves)
    found = read_crowns(crowns)
    named = read_examples(labels, None, found)
    shapes = found.trees.shapes(named.crowns)
    on_plot = plots[KDTree(centres(stems)).query(centres(shapes))[1]]

    def held_out(per_class: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Return if each named crown is right, and its probability, with its plot held out."""
        told = np.empty(len(shapes), object)
        sure = np.zeros(len(shapes))
        rng = np.random.default_rng(0)
        for plot in np.unique(on_plot):
            own = on_plot == plot
            others = rng.permutation(np.flatnonzero(~own))
            each = [others[named.classes[others] == name][:per_class] for name in set(species)]
            rows = np.sort(np.concatenate(each))
            taught = write_layer(
                work / "taught.gpkg", shapes[rows], crs, species=named.classes[rows]
            )
            shown = np.concatenate([shapes[own], shapes[rows]])
            layer = write_layer(work / "shown.gpkg", shown, crs)
            result = treecrown.classify(layer, labels=taught, images=data / "lysva", overwrite=True)
            trees = read_crowns(result.output).trees
            told[own] = classes_of(trees)[: own.sum()]
            sure[own] = trees.columns["species_p"][: own.sum()]
        return told == named.classes, sure

    def rows() -> Iterator[tuple[str, ...]]:
        start = time.process_time()
        result = treecrown.classify(crowns, labels=labels, overwrite=True)
        seconds = time.process_time() - start
        yield _own_scores(f"species, at {1000 * seconds / len(found.trees):.0f} ms a crown", result)
        result = treecrown.classify(crowns, labels=labels, by="leaf", overwrite=True)
        yield _own_scores("conifer or broadleaf", result)
        right = held_out(_FEW)[0]
        yield f"species, from {_FEW} labels a class", str(len(right)), f"{right.mean():.3f}", ""

    print_table("lysva, dominant trees", _HEADER, rows())
    right, sure = held_out(None)
    bins = np.digitize(sure, (0.5, 0.7, 0.9))
    table = (
        (f"{sure[own].mean():.2f}", own.sum(), f"{right[own].mean():.2f}")
        for own in (bins == n for n in np.unique(bins))
    )
    print_table("lysva, calibration", ("Mean species_p", "Crowns", "Right"), table)


def bartlett(data: Path, work: Path) -> None:
    """Its boxes are the crowns."""
    boxes, field, crs = read_layer(data / "bartlett/labels.shp")
    common = np.isin(field["species"], _BARTLETT)
    boxes = shapely.envelope(boxes[common])
    layer = write_layer(work / "boxes.gpkg", boxes, crs)
    labels = write_layer(work / "named.gpkg", boxes, crs, species=field["species"][common])
    result = treecrown.classify(layer, labels=labels, images=data / "bartlett", overwrite=True)
    print_table("bartlett", _HEADER, [_own_scores("the four commonest species", result)])


if __name__ == "__main__":
    run_parts(__doc__, {"lysva": lysva, "bartlett": bartlett})
