"""``classify``: from a crown layer and some trees of known class, to every crown's class."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
import shapely
from scipy.special import softmax

from treecrown.errors import TreecrownError
from treecrown.evidence.download import backbone_for, teacher_is_available
from treecrown.formats.classifier import (
    Classifier,
    is_classifier,
    read_classifier,
    write_classifier,
)
from treecrown.formats.record import record_path
from treecrown.imagery.features import lacking
from treecrown.imagery.mosaic import Mosaic
from treecrown.imagery.reader import closing_files
from treecrown.inventory.crowns import read_crowns
from treecrown.inventory.species.examples import Examples, read_examples
from treecrown.inventory.species.fitting import Linear, calibrated_fit, folds_for
from treecrown.inventory.species.layer import write_classified
from treecrown.inventory.species.traits import SIDE, Looking, Seen, Subjects
from treecrown.layers.replacing import check_output
from treecrown.layers.store import chunks
from treecrown.layers.writers import DRIVERS
from treecrown.networks.planes import colour_bands
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike, as_paths, refuse_to_clobber
from treecrown.util.progress import progress_bar
from treecrown.util.threads import learning_threads

log = logging.getLogger(__name__)
FEWEST_EXAMPLES = 5  # of a class
_MOST_EXAMPLES = 1000  # of a class; of more, a sample is learnt from


@dataclass(frozen=True)
class ClassScore:
    """One class: how often it was found, and how well it was told on ground that was held out."""

    species: str
    crowns: int
    examples: int | None = None
    recall: float | None = None
    precision: float | None = None


@dataclass(frozen=True)
class Classification:
    """What ``classify`` wrote, and how well it can be trusted.

    Attributes
    ----------
    output : Path
        The copy of the crown layer, with ``species`` and ``species_p``.
    rows : list[ClassScore]
        For each class: its ``species`` and ``crowns``; and, if it was learnt now, its ``examples``,
        ``recall`` and ``precision``.
    accuracy : float
        The share of the held-out examples that got their own class, when the classifier was learnt.
    commonest_share : float or None
        The share of the examples that are of the commonest class: the accuracy of a blind guess.
    too_few : dict[str, int]
        The classes that were not learnt, each with its number of examples.
    """

    output: Path
    rows: list[ClassScore]
    accuracy: float
    commonest_share: float | None = None
    too_few: dict[str, int] = field(default_factory=dict)

    def summary(self) -> str:
        if self.commonest_share is None:
            return f"Held-out accuracy, when the classifier was learnt: {self.accuracy:.3f}"
        examples = sum(row.examples or 0 for row in self.rows)
        guess = f"the commonest class has a share of {self.commonest_share:.3f}"
        return f"Held-out accuracy on {examples} crowns: {self.accuracy:.3f}; {guess}"


def classify(
    crowns: PathLike,
    output: PathLike | None = None,
    *,
    labels: PathLike | None = None,
    by: str | None = None,
    classifier: PathLike | None = None,
    images: PathLike | Iterable[PathLike] = (),
    overwrite: bool = False,
    save: PathLike | None = None,
    crowns_layer: str | None = None,
    model: PathLike | None = None,
    progress: bool = False,
) -> Classification:
    """Give every crown a class, learnt from trees whose class is known.

    Parameters
    ----------
    crowns : str or path
        A layer of crowns, from ``segment`` or from another tool.
    output : str or path, optional
        The copy of that layer to write. By default it is <crowns>_species, beside it.
    labels : str or path, optional
        Points, boxes or polygons with a class each, such as a field sheet.
    by : str, optional
        The labels' column of classes. By default it is species.
    classifier : str or path, optional
        What an earlier call saved, to be applied in place of learning from ``labels``.
    images : str or path, or several
        The imagery. By default it is that of the layer's run record.
    overwrite : bool
        Replace the output if it exists.
    save : str or path, optional
        Also write what was learnt to this file.
    crowns_layer : str, optional
        The crowns' layer, in a file with several.
    model : str or path, optional
        A folder with a copy of the teacher's model. By default it is downloaded once.
    progress : bool
        Show a progress bar, if stderr is a terminal.

    Returns
    -------
    Classification
        The layer that was written, and the scores on held-out ground.

    Raises
    ------
    TreecrownError
        If a file cannot be read or written, or fewer than two classes have enough examples.
    """
    _check_choice(labels, by, classifier, save)
    inputs = [crowns, record_path(crowns), labels, classifier, *as_paths(images)]
    target = check_output(output or _usual_output(crowns), inputs, overwrite)
    refuse_to_clobber(save, [*inputs, target])
    if save and Path(save).exists() and not (overwrite or is_classifier(save)):
        raise TreecrownError(
            f"{save}: already exists. Pass --overwrite to replace it, or choose another --save."
        )
    learnt = None
    if classifier:
        learnt = read_classifier(classifier)
    found = read_crowns(crowns, crowns_layer, label_class="all")
    if not (found.record or as_paths(images)):
        raise TreecrownError(
            f"{crowns}: has no run record that names its imagery. Give that with --image."
        )
    trees = found.trees
    radii = np.sqrt(trees.areas * found.ground.area_scale(trees.centres) / np.pi)
    if len(trees) and not radii.all():
        raise TreecrownError(
            f"{crowns}: holds points, which have no size. Give outlines, or a field area_m2."
        )
    subjects = Subjects(trees.centres, radii, trees.heights)
    bar = progress_bar(len(trees), "Classifying", progress)
    with closing_files(), learning_threads() as threads, bar as tick:
        model = found.model_folder(model)
        looking = _looking(found.imagery(as_paths(images)), learnt, classifier, model, progress)
        known = Seen(np.empty(0, int), np.empty((0, looking.count)))
        if learnt:
            result = Classification(
                target, [ClassScore(name, 0) for name in learnt.classes], learnt.accuracy
            )
        else:
            assert labels
            examples = _at_most(read_examples(labels, by, found))
            known = _seen(looking, subjects, examples.crowns, threads, tick)
            learnt, result = _learn(labels, examples, known.traits, subjects, looking, target)
        others = _in_walking_order(subjects, but=known.rows)
        seen_in_turn = chain([known], looking.chunks(subjects, others, threads, tick))
        classes, probabilities = _applied(learnt, seen_in_turn, len(trees))
    if unseen := int(np.sum(classes == "")):
        alert(log, "%s: %d crowns lie off the imagery, so they get no class.", crowns, unseen)
    write_classified(found, crowns_layer, target, classes, probabilities, overwrite)
    if save:
        write_classifier(save, learnt)
    counts = Counter(classes.tolist())
    return replace(result, rows=[replace(row, crowns=counts[row.species]) for row in result.rows])


def _check_choice(
    labels: PathLike | None, by: str | None, classifier: PathLike | None, save: PathLike | None
) -> None:
    if bool(labels) == bool(classifier):
        raise TreecrownError(
            "Give either --labels, to learn from, or --classifier, which --save wrote before."
        )
    if classifier and (by or save):
        raise TreecrownError(
            "--by and --save are for learning from --labels. Leave them out with --classifier."
        )


def _usual_output(crowns: PathLike) -> Path:
    path = Path(crowns)
    if path.suffix.lower() in DRIVERS:
        suffix = path.suffix
    else:
        suffix = ".gpkg"
    return path.with_name(f"{path.stem}_species{suffix}")


def _looking(
    imagery: Mosaic,
    learnt: Classifier | None,
    path: PathLike | None,
    model: PathLike | None,
    progress: bool,
) -> Looking:
    """Return the way of looking at crowns that the classifier was learnt with, or else the best
    there is.
    """
    if learnt is None:
        bands = tuple(colour_bands(imagery.bands))
        if teacher_is_available(model, progress):
            return Looking(imagery, bands, backbone_for(model, side=SIDE))
        alert(
            log,
            "Without the model, crowns are told by their colours alone. Connect once, or give "
            "--model.",
        )
        return Looking(imagery, bands, None)
    for raster in imagery.rasters:
        if lacking(raster, learnt.bands):
            raise TreecrownError(
                f"{raster.path}: has the bands {', '.join(raster.layout.roles)}, but {path} was "
                f"learnt on {', '.join(learnt.bands)}. Learn again on this imagery, with --labels."
            )
    if learnt.uses_model and not teacher_is_available(model, progress):
        raise TreecrownError(
            f"{path}: needs the teacher's model. Connect once, or name its folder with --model."
        )
    looking = Looking(
        imagery, tuple(learnt.bands), backbone_for(model, side=SIDE) if learnt.uses_model else None
    )
    if looking.count != len(learnt.mean):
        raise TreecrownError(
            f"{path}: its numbers do not fit its bands. Copy it again, or learn it anew."
        )
    return looking


def _learn(
    labels: PathLike,
    examples: Examples,
    traits: np.ndarray,
    subjects: Subjects,
    looking: Looking,
    target: Path,
) -> tuple[Classifier, Classification]:
    own = examples.classes.copy()
    own[np.isnan(traits[:, 0])] = ""
    counts = {name: int(np.sum(own == name)) for name in examples.of_labels}
    names = [name for name, count in counts.items() if count >= FEWEST_EXAMPLES]
    too_few = {name: count for name, count in counts.items() if name not in names}
    _tell_too_few(labels, names, too_few)
    kept = np.isin(own, names)
    numbered = np.array([names.index(name) for name in own[kept]])
    places = subjects.centres[examples.crowns[kept]]
    tiles = shapely.STRtree(looking.imagery.outlines).nearest(shapely.points(places))
    folds, together = folds_for(places, tiles)
    log.info("Each score is of a model that did not see those %s.", together)
    linear, held_out = calibrated_fit(traits[kept], numbered, folds, looking.plain_count)
    result = _scores(names, numbered, held_out.argmax(axis=1), target, too_few)
    assert result.commonest_share
    chance = np.sqrt(result.commonest_share * (1 - result.commonest_share) / len(numbered))
    if result.accuracy <= result.commonest_share + chance:
        alert(
            log,
            "%s: the held-out accuracy of %.2f is no better than naming the commonest class "
            "everywhere (%.2f). Do not rely on these classes: give more labels, fewer classes or "
            "finer imagery.",
            labels,
            result.accuracy,
            result.commonest_share,
        )
    return Classifier(
        names, list(looking.bands), bool(looking.backbone), result.accuracy, *linear
    ), result


def _seen(
    looking: Looking,
    subjects: Subjects,
    rows: np.ndarray,
    threads: Executor,
    tick: Callable[[int], object],
) -> Seen:
    parts = [part.traits for part in looking.chunks(subjects, rows, threads, tick)]
    return Seen(rows, np.concatenate([np.empty((0, looking.count)), *parts]))


def _in_walking_order(subjects: Subjects, but: np.ndarray) -> np.ndarray:
    """Return the crowns' rows with neighbours together, since those share their pixels."""
    order = np.concatenate([np.empty(0, int), *chunks(subjects.centres, 200)])
    return order[~np.isin(order, but)]


def _at_most(examples: Examples) -> Examples:
    """Return a sample that keeps the classes' shares, but for the rare ones, which stay whole."""
    classes = examples.classes
    counts = Counter(classes.tolist())
    share = _MOST_EXAMPLES / max(counts.values(), default=1)
    shares = np.array([max(share, 10 * FEWEST_EXAMPLES / counts[name]) for name in classes])
    chosen = np.random.default_rng(0).random(len(classes)) < shares
    return examples._replace(crowns=examples.crowns[chosen], classes=classes[chosen])


def _tell_too_few(labels: PathLike, enough: list[str], too_few: dict[str, int]) -> None:
    listed = ", ".join(f"{name} ({count})" for name, count in too_few.items()) or "none"
    if len(enough) < 2:
        raise TreecrownError(
            f"{labels}: it takes two classes that each name {FEWEST_EXAMPLES} crowns on the "
            f"imagery. Those that do: {', '.join(enough) or 'none'}. The others: {listed}. Label "
            "more trees, and check that they lie on these crowns."
        )
    if too_few:
        message = "%s: these classes name too few crowns, under %d, so no crown gets them: %s."
        alert(log, message, labels, FEWEST_EXAMPLES, listed)


def _scores(
    names: list[str], true: np.ndarray, told: np.ndarray, target: Path, too_few: dict[str, int]
) -> Classification:
    rows = []
    for number, name in enumerate(names):
        right = int(np.sum((true == number) & (told == number)))
        examples = int(np.sum(true == number))
        called = int(np.sum(told == number))
        rows.append(
            ClassScore(name, 0, examples, right / examples, right / called if called else None)
        )
    commonest = float(np.bincount(true).max() / len(true))
    return Classification(target, rows, float(np.mean(true == told)), commonest, too_few)


def _applied(
    learnt: Classifier, parts: Iterable[Seen], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each crown's likeliest class, or "" off the imagery, and its probability."""
    linear = Linear(learnt.mean, learnt.taps, learnt.bias)
    classes = np.full(count, "", object)
    probabilities = np.zeros(len(classes))
    for rows, traits in parts:
        shares = softmax(linear.log_odds(traits), axis=1)
        seen = np.isfinite(traits[:, 0])
        classes[rows[seen]] = np.array(learnt.classes, object)[shares.argmax(axis=1)[seen]]
        probabilities[rows] = shares.max(axis=1)
    return classes, probabilities
