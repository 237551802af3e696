"""The door for params files and run records.

Any released format goes in, and today's types come out.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cache
from hashlib import sha256
from pathlib import Path

import shapely

from treecrown.contour.stability import describe_alpha_range, stability
from treecrown.errors import TreecrownError, refuse_newer
from treecrown.evidence.likelihood import Likelihood, Tables
from treecrown.evidence.model import Elsewhere
from treecrown.evidence.on_ladder import Student, Teacher
from treecrown.evidence.tables import ladder_in, likeness_in, probe_in, top_down_in, weights_for
from treecrown.formats import paramtext, record
from treecrown.formats.paramkeys import FORMAT_VERSION
from treecrown.formats.record import Record, record_path
from treecrown.layers.enclosures import enclosed
from treecrown.legacy import params_files
from treecrown.legacy.params_files import ALL_KEYS
from treecrown.legacy.runs import migrated_record
from treecrown.networks.unet import HEAD, STUDENT, packaged, stored
from treecrown.params import Params
from treecrown.settings import (
    NETWORK_WEIGHTS,
    TRAITS,
    Gaussians,
    Radiometry,
    Weights,
    network_weights,
)
from treecrown.util.files import PathLike, decode

_MAX_BYTES = 4 * 2**20
_MOST_RADII = 5
_PACKAGED = "packaged "
_PACKAGE = Path(__file__).parent


def _preset_folder() -> Path:
    """A wheel has the presets inside the package, and a clone has them beside it."""
    if (_PACKAGE / "configs").is_dir():
        return _PACKAGE / "configs"
    return _PACKAGE.parent / "configs"


def presets() -> list[str]:
    """Return the names that ``load_params`` takes in place of a path."""
    return sorted(path.stem for path in _preset_folder().glob("*.toml"))


def load_params(source: PathLike) -> Params:
    """Read a params file, or a preset.

    Parameters
    ----------
    source : str or path
        A params file of any released format, or the name of a preset such as "poplar-50cm".

    Returns
    -------
    Params
        The parameters, to be passed to ``segment``. Their attributes are private: edit them in the
        file.

    Raises
    ------
    TreecrownError
        If the file cannot be read, or a key or value in it is wrong.
    """
    path = Path(source)
    name = str(source).removesuffix(".toml")
    if not path.is_file() and name in presets():
        path = _preset_folder() / f"{name}.toml"
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise TreecrownError(
            f"{source}: cannot be read ({error.strerror}). "
            f"Give a file from learn-params, or a preset: {', '.join(presets())}."
        ) from error
    try:
        if len(data) > _MAX_BYTES:
            raise TreecrownError(
                "is larger than 4 MB, so it is no params file. Give one from learn-params."
            )
        return from_tables(paramtext.parse(decode(data)))
    except TreecrownError as error:
        raise TreecrownError(f"{source}: {error}") from error


def read_record(layer: PathLike) -> Record | None:
    """Return the record beside ``layer``, or else the one within it, if there is one."""
    path = record_path(layer)
    try:
        content = None
        if not path.exists():
            content = enclosed(Path(layer), record.SUFFIX)
        entries = json.loads(content or path.read_bytes())
        refuse_newer(path, entries["format_version"], record.FORMAT_VERSION)
        return Record.of(migrated_record(entries))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError, shapely.errors.ShapelyError) as error:
        raise TreecrownError(
            f"{path}: is not a readable run record ({error}). "
            "Run segment again with --overwrite, or remove it."
        ) from error


def params_text(params: Params, notes: Sequence[str] = ()) -> str:
    """Return ``params`` as commented TOML, with ``notes`` at the top."""
    return paramtext.text_of(stored_tables(params), ALL_KEYS, notes)


def stored_tables(params: Params) -> Tables:
    """Return ``params`` as files hold them: a network that comes with the package is only named."""
    tables = to_tables(params)
    names = {text: name for name, text in _packaged_networks().items()}
    short = _with_networks(tables, lambda text: names.get(text, text))
    if short == tables:
        return tables
    return short | {"format_version": FORMAT_VERSION}


@cache
def _packaged_networks() -> dict[str, str]:
    """Return the text of each packaged network, by a name that only those weights ever get."""
    networks = {}
    for name in ("head", "student", "primed"):
        weights = stored(packaged(name))
        networks[f"{_PACKAGED}{name} {sha256(weights).hexdigest()[:12]}"] = paramtext.encoded(
            weights
        )
    return networks


def _with_networks(tables: Tables, changed: Callable[[str], str]) -> Tables:
    result = dict(tables)
    for title, table in tables.items():
        if isinstance(table, dict) and isinstance(table.get("network"), str):
            result[title] = table | {"network": changed(table["network"])}
    return result


def _spelt_out(network: str) -> str:
    if not network.startswith(_PACKAGED):
        return network
    if network not in _packaged_networks():
        raise TreecrownError(f"this treecrown has no '{network[:40]}'. Upgrade treecrown.")
    return _packaged_networks()[network]


def settings_of(params: Params) -> Tables:
    """Return what a rerun compares, to tell whether it was given the same parameters."""
    return to_tables(params_files.for_checksums(params))


def to_tables(params: Params) -> Tables:
    """Return ``params`` in the file's layout."""
    band = params.band
    gaussian = None
    if params.gaussians:
        gaussian = asdict(params.gaussians)
        band = gaussian.pop("band")
    tables = {
        "format_version": FORMAT_VERSION,
        "method": params.method,
        "radius": params.radius,
        "other_radii": params.other_radii or None,
        "learnt_from": params.learnt_from or None,
        "unit": params.unit,
        "band": band,
        "likelihood": params.likelihood,
        "gaussian": gaussian,
        "imagery": params.radiometry and asdict(params.radiometry),
        "weights": _weights_table(params.weights),
    }
    if params.texture:
        tables |= params.texture.tables()
    if params.elsewhere:
        plain = params.elsewhere.likelihood.weights
        tables["likeness"] = vars(params.elsewhere.likeness)
        tables["elsewhere"] = _weights_table(params.elsewhere.weights) | {"network": plain}
    tables = {name: value for name, value in tables.items() if value is not None}
    return params_files.in_oldest_format(paramtext.encoded(tables), params)


def from_tables(given: Tables) -> Params:
    """Check every key, and then that they agree with each other."""
    tables = paramtext.checked(_with_networks(given, _spelt_out), ALL_KEYS)
    method = tables.get("method", "layered")
    network, usual = _network_in(tables)
    band = tables.get("band")
    gaussians = None
    if "gaussian" in tables:
        gaussians = Gaussians(band or "nir", **tables["gaussian"])
        band = None
    radiometry = None
    if "imagery" in tables:
        radiometry = Radiometry(**tables["imagery"])
    params = Params(
        radius=tables.get("radius"),
        unit=tables.get("unit", "m"),
        method=method,
        band=band,
        gaussians=gaussians,
        texture=network,
        radiometry=radiometry,
        weights=_weights_in(tables.get("weights", {}), usual),
        other_radii=tables.get("other_radii", ()),
        learnt_from=tables.get("learnt_from", ()),
        elsewhere=_elsewhere_in(tables, network, usual),
    )
    _check_agreement(params)
    return params_files.as_first_meant(params, tables["format_version"])


def _weights_table(weights: Weights) -> Tables:
    table = asdict(weights)
    return {"lambda": table.pop("lam")} | table


def _weights_in(table: Tables, usual: Weights) -> Weights:
    given = {name: value for name, value in table.items() if name != "network"}
    if "lambda" in given:
        given["lam"] = given.pop("lambda")
    if "d" in given:
        given.setdefault("epsilon", given["d"])
    return replace(usual, **given)


def _network_in(tables: Tables) -> tuple[Likelihood | None, Weights]:
    """Return the network that is in use, if any, and the usual weights for the likelihood."""
    method = tables.get("method", "layered")
    present = next((title for title in ("teacher", "texture") if title in tables), "gaussian")
    title = tables.get("likelihood", present)
    if title == "gaussian":
        return None, Weights().for_method(method)
    if title not in tables or not ("gaussian" in tables or "ladder" in tables):
        raise TreecrownError(
            f'likelihood is "{title}", but [{title}], [ladder] or [gaussian] is missing. '
            "Learn them again."
        )
    if old := params_files.old_network(title, tables):
        return old
    table = tables[title]
    ladder = tables["ladder"]
    usual = network_weights(NETWORK_WEIGHTS, method)
    if title == "texture":
        weights = weights_for(STUDENT, title, table)
        student = Student(
            table["bands"],
            weights,
            probe_in(ladder),
            probe_under=ladder.get("probe_under", 0.0),
            ladder=ladder_in(ladder),
        )
        if "stop" in ladder:
            student = replace(student, top_down=top_down_in(ladder))
        return student, usual
    weights = weights_for(HEAD, title, table)
    teacher = Teacher(
        table["bands"], weights, top_down_in(ladder), probe_in(ladder), ladder=ladder_in(ladder)
    )
    return teacher, usual


def _elsewhere_in(tables: Tables, network: Likelihood | None, usual: Weights) -> Elsewhere | None:
    if not isinstance(network, Teacher) or not ("likeness" in tables or "elsewhere" in tables):
        return None
    if not ("likeness" in tables and "elsewhere" in tables):
        raise TreecrownError(
            "[likeness] and [elsewhere] go together. Remove both, or learn them again."
        )
    table = tables["elsewhere"]
    weights = weights_for(HEAD, "elsewhere", table)
    plain = replace(network, weights=weights, top_down=replace(network.top_down, between=()))
    return Elsewhere(likeness_in(tables["likeness"]), plain, _weights_in(table, usual))


def _check_agreement(params: Params) -> None:
    gaussians = params.gaussians
    if gaussians and not params.texture and gaussians.mu == gaussians.mu_background:
        raise TreecrownError(
            "gaussian.mu equals mu_background, so nothing tells a crown. Make them differ."
        )
    few_and_distinct = len(params.radii) == len(set(params.radii)) <= _MOST_RADII
    if params.other_radii and not (params.radius and few_and_distinct):
        raise TreecrownError(
            f"other_radii needs radius too. Give at most {_MOST_RADII} radii in all, each once."
        )
    if params.other_radii and max(params.radii) > 32 * min(params.radii):
        raise TreecrownError(
            "other_radii lie over 32 times apart. Remove the smallest or the largest."
        )
    _check_weights("weights", params.weights, params.method)
    if params.elsewhere:
        _check_weights("elsewhere", params.elsewhere.weights, params.method)


def _check_weights(title: str, w: Weights, method: str) -> None:
    if len(w.score) != len(TRAITS):
        raise TreecrownError(
            f"{title}.score has {len(w.score)} numbers. Give {len(TRAITS)}, or remove it."
        )
    if w.min_size >= w.max_size:
        raise TreecrownError(f"{title}.min_size is not below max_size, so no crown fits. Lower it.")
    result = stability(1.0, lam=w.lam, alpha=w.alpha, d=w.d, epsilon=w.epsilon)
    if result.stable or method not in ("layered", "single"):
        return
    remedy = "No alpha helps"
    if result.alpha_range:
        remedy = f"Give {title}.alpha from {describe_alpha_range(result)}"
    raise TreecrownError(
        f"the radius is no stable minimum with alpha = {w.alpha:g} and d = {w.d:g} "
        f"({result.verdict}). {remedy}; or bring {title}.d nearer to 1."
    )
