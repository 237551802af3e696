"""Reading and writing params files, and the presets that come with the package."""

import base64
import difflib
import json
import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from treecrown.contour.stability import describe_alpha_range, stability
from treecrown.errors import TreecrownError
from treecrown.formats.paramkeys import FORMAT_VERSION, KEYS, Key
from treecrown.networks import classifier
from treecrown.networks.student import shape_for
from treecrown.networks.unet import HEAD, STUDENT, weights_of
from treecrown.params import TRAITS, Gaussians, Head, Ladder, Params, Radiometry, Student, Texture, Weights
from treecrown.util.files import PathLike, decode

_MAX_BYTES = 4 * 2**20
_MOST_RADII = 5
_LONGEST_LADDER = 64  # the ratio of its ends
# The weights that later formats added. Their defaults do what format 1 did, and are not written.
_NEWER = ("edge_level", "seed_link")
_PACKAGE = Path(__file__).parents[1]
# A wheel has the presets inside the package, and a clone has them beside it.
_PRESETS = (_PACKAGE if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent) / "configs"


def presets() -> list[str]:
    """Return the names that ``load_params`` takes in place of a path."""
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_params(source: PathLike) -> Params:
    """Read a params file, or a preset.

    Parameters
    ----------
    source : str or path
        A params file of any released format, or the name of a preset such as "poplar-50cm".

    Returns
    -------
    Params
        The parameters, to be passed to ``segment``. Their attributes are private: edit them in the file.

    Raises
    ------
    TreecrownError
        If the file cannot be read, or a key or value in it is wrong.
    """
    try:
        if not Path(source).is_file() and (name := str(source).removesuffix(".toml")) in presets():
            data = (_PRESETS / f"{name}.toml").read_bytes()
        else:
            with open(source, "rb") as file:
                data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise TreecrownError(
            f"{source}: cannot be read ({error.strerror}). "
            f"Give a file from learn-params, or a preset: {', '.join(presets())}."
        ) from error
    try:
        if len(data) > _MAX_BYTES:
            raise TreecrownError("is larger than 4 MB, so it is no params file. Give one from learn-params.")
        return from_tables(_parse(decode(data)))
    except TreecrownError as error:
        raise TreecrownError(f"{source}: {error}") from error


def params_text(params: Params, notes: Sequence[str] = ()) -> str:
    """Return ``params`` as commented TOML, with ``notes`` at the top."""
    lines = [f"# {' '.join(note.splitlines())}" for note in ("treecrown parameters", *notes)]
    tables = to_tables(params)
    for table, keys in KEYS.items():
        values = tables.get(table, {}) if table else tables
        lines += ["", f"[{table}]"] if table and values else [""] * (not table)
        for name in (name for name in keys if name in values):
            value, comment = values[name], keys[name].comment
            if name == "network":
                lines += [f"# {comment}", f'{name} = "{value}"']
            else:  # for these values JSON is TOML
                lines.append(f"{f'{name} = {json.dumps(value)}':<27} # {comment}")
    return "\n".join(lines) + "\n"


def to_tables(params: Params) -> dict[str, Any]:
    """Return ``params`` in the file's layout."""
    gaussian = asdict(params.gaussians) if params.gaussians else {}
    weights = {"lambda" if name == "lam" else name: value for name, value in asdict(params.weights).items()}
    unsaid = () if _knows_canopy(params.texture) else _NEWER
    weights = {n: v for n, v in weights.items() if n not in unsaid or v != getattr(Weights, n)}
    tables = {
        "format_version": _format_for(params),
        "method": params.method,
        "radius": params.radius,
        "other_radii": params.other_radii or None,
        "learnt_from": params.learnt_from or None,
        "unit": params.unit,
        "band": gaussian.pop("band", params.band),
        "likelihood": params.likelihood,
        "gaussian": gaussian or None,
        "imagery": params.radiometry and asdict(params.radiometry),
        "weights": weights,
        "ladder": params.ladder and _ladder_table(params.ladder),
        "teacher" if isinstance(params.texture, Head) else "texture": _network_table(params.texture),
    }
    return {name: value for name, value in tables.items() if value is not None}


def _knows_canopy(network: Head | Student | Texture | None) -> bool:
    return isinstance(network, Head) or (isinstance(network, Student) and shape_for(network) is STUDENT)


def _format_for(params: Params) -> int:
    if params.ladder:
        return 4
    if _knows_canopy(params.texture) or params.weights.seed_link < 1:
        return 3
    return 1 if params.fits_format_1 and not (params.other_radii or params.learnt_from) else 2


def from_tables(tables: dict[str, Any]) -> Params:
    """Check every key, and then that they agree with each other."""
    version = tables.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise TreecrownError(
            f"format_version is {version}, but this treecrown reads up to {FORMAT_VERSION}. "
            "Upgrade treecrown."
        )
    titles = KEYS.keys() - {""}
    nested = {name: value for name, value in tables.items() if name in titles and isinstance(value, dict)}
    top = _checked("", {name: value for name, value in tables.items() if name not in nested})
    parts = {name: _checked(name, values) for name, values in nested.items()}
    if version is None:
        raise TreecrownError(
            f"format_version is missing. Begin the file with: format_version = {FORMAT_VERSION}"
        )
    for table in parts.keys() - {"weights", "texture"}:
        if missing := [n for n, key in KEYS[table].items() if not (key.optional or n in parts[table])]:
            raise TreecrownError(f"{table}.{missing[0]} is missing. Add it, or remove all of [{table}].")
    method = top.get("method", "layered")
    given = {"lam" if name == "lambda" else name: value for name, value in parts.get("weights", {}).items()}
    if "d" in given:
        given.setdefault("epsilon", given["d"])
    likelihood = top.get("likelihood", next((t for t in ("teacher", "texture") if t in parts), "gaussian"))
    if likelihood != "gaussian" and not (likelihood in parts and parts.keys() & {"gaussian", "ladder"}):
        raise TreecrownError(
            f'likelihood is "{likelihood}", but [{likelihood}], [ladder] or [gaussian] is missing. '
            "Learn them again."
        )
    band: Any = top.get("band", "nir" if "gaussian" in parts else None)
    usual = Weights().for_method(method)
    texture = None if likelihood == "gaussian" else _network(likelihood, parts[likelihood])
    if _knows_canopy(texture):
        usual = usual.for_ladder() if "ladder" in parts else usual.for_teacher()
    elif texture:
        usual = usual.for_student() if isinstance(texture, Student) else usual.for_texture()
    params = Params(
        radius=top.get("radius"),
        unit=top.get("unit", "m"),
        method=method,
        band=None if "gaussian" in parts else band,
        gaussians=Gaussians(band, **parts["gaussian"]) if "gaussian" in parts else None,
        texture=texture,
        radiometry=Radiometry(**parts["imagery"]) if "imagery" in parts else None,
        weights=replace(usual, **given),
        other_radii=top.get("other_radii", ()),
        learnt_from=top.get("learnt_from", ()),
        ladder=_ladder(parts["ladder"], texture) if texture and "ladder" in parts else None,
    )
    _check_agreement(params)
    return params


def _ladder_table(ladder: Ladder) -> dict[str, Any]:
    numbers = {name: value for name, value in vars(ladder).items() if name != "probe"}
    return numbers | {"network": base64.b64encode(ladder.probe.network).decode()}


def _ladder(table: dict[str, Any], evidence: Head | Student | Texture) -> Ladder:
    probe = _network("ladder", {"bands": (), "network": table["network"]})
    if not (isinstance(probe, Student) and _knows_canopy(probe) and _knows_canopy(evidence)):
        raise TreecrownError("[ladder] does not fit the networks of an older format. Remove it.")
    if not 1 <= table["largest"] / table["smallest"] <= _LONGEST_LADDER:
        raise TreecrownError(f"ladder.largest must be 1 to {_LONGEST_LADDER} times ladder.smallest.")
    return Ladder(probe, **{name: value for name, value in table.items() if name != "network"})


def _network_table(network: Head | Student | Texture | None) -> dict[str, Any] | None:
    if isinstance(network, Head | Student):
        return vars(network) | {"network": base64.b64encode(network.network).decode()}
    return vars(network) if network else None


def _network(title: str, table: dict[str, Any]) -> Head | Student | Texture:
    names = ("bands", "levels", "weights") if "weights" in table else ("bands", "network")
    if missing := [name for name in names if name not in table]:
        raise TreecrownError(f"texture.{missing[0]} is missing. Add it, or remove all of [texture].")
    if "weights" in table:
        bands, levels, weights = (table[name] for name in names)
        each = classifier.weight_count(len(bands))
        if not (weights and 0 < len(bands) == len(levels)) or len(weights) % each:
            raise TreecrownError(
                "texture.weights or levels do not fit texture.bands. Run learn-params again."
            )
        return Texture(bands, levels, weights)
    with suppress(ValueError):
        data = base64.b64decode(table["network"], validate=True)
        if np.isfinite(weights_of(data)).all():
            if title == "teacher" and len(data) == 2 * HEAD.size:
                return Head(table["bands"], data, table["looks"])
            if title != "teacher" and shape_for(student := Student(table["bands"], data)):
                return student
    raise TreecrownError(f"{title}.network is cut short or damaged. Copy the file again, or learn it anew.")


def _parse(text: str) -> dict[str, Any]:
    text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1] if at else text.rstrip().rpartition("\n")[2]
        if comma := re.match(r"\s*(\w+)\s*=\s*([-+]?\d*,\d+)", line):
            raise TreecrownError(
                f"{comma[1]} has a decimal comma. Write {comma[2].replace(',', '.')}, with a point."
            ) from error
        raise TreecrownError(
            f"is not valid TOML: {error}, near {line[:40]!r}. Mend that line, or run learn-params again."
        ) from error


def _checked(table: str, values: dict[str, Any]) -> dict[str, Any]:
    checked = {}
    for name, value in values.items():
        full, key = f"{table}.{name}".lstrip("."), KEYS[table].get(name)
        if key is None:
            raise TreecrownError(f"{full[:60]} is not a known key. {_suggestion(table, name)}")
        if key.many and not isinstance(value, list | tuple):
            raise TreecrownError(f"{full} must be a list. Put its values in [brackets].")
        checked[name] = tuple(_value(full, v, key) for v in value) if key.many else _value(full, value, key)
    return checked


def _suggestion(table: str, name: str) -> str:
    if name == "beta":
        return "Remove it: β always follows from the stability condition."
    here = [*KEYS[table], *(t for t in KEYS if t and not table)]
    homes = {key: home for home, keys in KEYS.items() for key in keys} | dict.fromkeys(here, table)
    close = difflib.get_close_matches(name.lower(), list(homes), n=1)
    if not close:
        return f"Remove it, or use one of: {', '.join(here)}."
    home = homes[close[0]]
    where = "" if home == table else f", under [{home}]" if home else ", at the top"
    return f"Did you mean {close[0]}{where}?"


def _value(name: str, value: Any, key: Key) -> Any:
    shown = repr(value)[:40]
    if key.kind is str:
        if not isinstance(value, str) or not value or (key.choices and value not in key.choices):
            raise TreecrownError(
                f"{name} is {shown}. Give {' or '.join(key.choices) or 'a name'}, in quotes."
            )
        return value
    if isinstance(value, bool) or not isinstance(value, key.kind | int):
        kind = "whole number" if key.kind is int else "number with a decimal point"
        raise TreecrownError(f"{name} is {shown}. Give a {kind}, without quotes.")
    if not key.low <= cast(float, value) <= key.high:
        bounds = f"number from {key.low:g} to {key.high:g}"
        wanted = bounds if key.high < 1e30 else "positive number" if key.low > 0 else "finite number"
        raise TreecrownError(f"{name} is {shown}. Give a {wanted}.")
    return key.kind(value)


def _check_agreement(params: Params) -> None:
    w, g, t = params.weights, params.gaussians, params.texture
    if g and not t and g.mu == g.mu_background:
        raise TreecrownError("gaussian.mu equals mu_background, so nothing tells a crown. Make them differ.")
    if len(w.score) != len(TRAITS):
        raise TreecrownError(f"weights.score has {len(w.score)} numbers. Give {len(TRAITS)}, or remove it.")
    if w.min_size >= w.max_size:
        raise TreecrownError("weights.min_size is not below max_size, so no crown fits. Lower it.")
    few_and_distinct = len(params.radii) == len(set(params.radii)) <= _MOST_RADII
    if params.other_radii and not (params.radius and few_and_distinct):
        raise TreecrownError(
            f"other_radii needs radius too. Give at most {_MOST_RADII} radii in all, each once."
        )
    if params.other_radii and max(params.radii) > 32 * min(params.radii):
        raise TreecrownError("other_radii lie over 32 times apart. Remove the smallest or the largest.")
    result = stability(1.0, lam=w.lam, alpha=w.alpha, d=w.d, epsilon=w.epsilon)
    if params.method in ("layered", "single") and not result.stable:
        stable_alphas = describe_alpha_range(result)
        remedy = f"Give weights.alpha from {stable_alphas}" if result.alpha_range else "No alpha helps"
        raise TreecrownError(
            f"the radius is no stable minimum with alpha = {w.alpha:g} and d = {w.d:g} ({result.verdict}). "
            f"{remedy}; or bring weights.d nearer to 1."
        )
