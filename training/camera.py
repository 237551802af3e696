"""What air, cameras and mosaicking do to a picture.

A network learns a renderer's tells, above all colour edges sharper than any camera's, unless they
are spoilt at random. Real imagery is spoilt more gently, so that it stands for more cameras than
its own.
"""

import cv2
import numpy as np

from training.noise import Random, blurred, field, log_uniform
from training.scene import CROP
from treecrown.networks.planes import COLOURS

f32 = np.float32
_BAND_SETS = {"rgb": 0.36, "rgbn": 0.2, "rgn": 0.35, "rg": 0.02, "n": 0.04, "grey": 0.03}


def photograph(
    rng: Random, image: np.ndarray, rendered: bool, palettes: float = 0.07
) -> dict[str, np.ndarray]:
    """Return some bands of ``image`` as one camera gives them.

    A share of ``palettes`` has few colours.
    """
    image = exposed(rng, image, rendered, palettes)
    return _some_bands(rng, dict(zip(COLOURS, np.moveaxis(image, 2, 0), strict=False)))


def exposed(rng: Random, image: np.ndarray, rendered: bool, palettes: float) -> np.ndarray:
    """Return the red, green, blue and NIR of ``image`` as one camera gives them."""
    side = len(image)
    strength = 1.0 if rendered else 0.5
    native = side
    if image.shape[2] != len(COLOURS):
        image = _with_guessed_nir(rng, image)
    if rng.random() < (0.7 if rendered else 0.5):
        native = min(int(CROP * log_uniform(rng, 0.4, 4)), side)
        image = cv2.resize(image, (native, native), interpolation=cv2.INTER_AREA)
    if rng.random() < 0.15:  # a cloud's shadow, or a seam between flights
        edge = np.tanh(
            field(rng, native, native / rng.uniform(1, 2)) * f32(log_uniform(rng, 2, 20))
        )
        image = image * np.exp(edge * f32(rng.uniform(0.1, 0.5)))[..., None]
    if rng.random() < 0.12:  # out of focus, or enlarged from coarser pixels
        image = blurred(image, rng.uniform(0.3, 0.9) * native / CROP)
    veil = log_uniform(rng, 0.02, 1.3 if rendered else 0.5)
    if rng.random() < 0.12:
        veil = log_uniform(rng, 0.5, 2.5)
    haze = np.array([0.8, 0.9, 1.1, 0.4], f32) * f32(veil)
    haze *= np.exp(rng.normal(0, 0.2, len(haze))).astype(f32)
    logs = np.log(np.maximum(image, 0) + haze * image[..., 1].mean() + f32(1e-6))
    mean = np.array(cv2.mean(logs)[: image.shape[2]], f32)
    logs -= mean
    light = logs[..., 1].copy()
    colour = logs - light[..., None]
    if rng.random() < strength:
        colour = blurred(colour, log_uniform(rng, 0.4, 2.5))
    colour *= np.exp(rng.normal(-0.15, 0.4) * strength + rng.normal(0, 0.2, len(mean))).astype(f32)
    spread = light.std() + f32(0.02)
    # Pan-sharpened NIR is flat and soft, so shadows look leafy.
    if len(mean) == 4 and rng.random() < 0.45:
        colour[..., 3] = blurred(
            colour[..., 3] * f32(rng.uniform(0.2, 1)), log_uniform(rng, 0.5, 4)
        )
        colour[..., 3] -= light * f32(rng.uniform(0, 0.7))
    for band in (0, 2, 3):
        colour[..., band] += light * f32(rng.normal(0, 0.1 * strength))
        colour[..., band] += field(rng, native, log_uniform(rng, 1.5, 20)) * f32(
            spread * rng.uniform(0, 0.1) * strength
        )
    light = blurred(light, rng.uniform(0.3, 1.0) * strength)
    if rng.random() < 0.4:
        light += f32(rng.uniform(0, 1.5) * strength) * (light - blurred(light, 1.5))
    light += f32(rng.normal(0, 0.1)) * np.minimum(light**2 / spread, 4 * spread)
    light += rng.standard_normal(light.shape, f32) * f32(spread * rng.uniform(0, 0.2) * strength)
    if rendered:  # gamma, and a white balance that evens out the bands
        gamma = rng.uniform(0.45, 1.1)
        mean = (mean - mean[1]) * f32(gamma * rng.uniform(0.2, 1))
    else:
        gamma = np.exp(rng.normal(0.1, 0.25))
        mean = mean - mean[1]
    image = np.exp(
        (light[..., None] + colour) * f32(gamma) + mean + rng.normal(0, 0.09, len(mean)).astype(f32)
    )
    if rng.random() < 0.2:
        image = np.minimum(
            image, np.percentile(image[::4, ::4], rng.uniform(90, 100), axis=(0, 1)).astype(f32)
        )
    if rng.random() < 0.15:  # a sensor's noise, each band its own
        image += rng.standard_normal(image.shape, f32) * f32(image.mean() * rng.uniform(0.02, 0.16))
    if rng.random() < 0.2:
        image = _stretched(rng, image)
    if rng.random() < palettes:
        image = _in_few_levels(rng, image)
    if rng.random() < 0.3:
        image = _as_jpeg(rng, image)
    if native < side:
        in_blocks = rng.random() < 0.1
        if in_blocks:
            enlarging = cv2.INTER_NEAREST_EXACT
        else:
            enlarging = cv2.INTER_LINEAR
        image = cv2.resize(image, (side, side), interpolation=enlarging)
    return image


def _with_guessed_nir(rng: Random, image: np.ndarray) -> np.ndarray:
    """Add a NIR band that is bright where ``image`` is green, so that real forest is also seen as
    CIR.
    """
    logs = np.log(np.maximum(image, 0) + f32(0.1) * image.mean() + f32(1e-6))
    red, green, blue = np.moveaxis(logs, 2, 0)
    against_red = f32(rng.uniform(0.5, 0.9))
    greenness = blurred(green - against_red * red - (1 - against_red) * blue, rng.uniform(0.8, 3))
    leafy = np.tanh((greenness - f32(rng.uniform(-0.01, 0.05))) / f32(rng.uniform(0.04, 0.12)))
    light = green.mean() + (green - green.mean()) * f32(rng.uniform(0.6, 1.1))
    return np.dstack(
        [image, np.exp(light + leafy * f32(rng.uniform(0.1, 0.45)) + f32(rng.uniform(0, 0.4)))]
    )


def _stretched(rng: Random, image: np.ndarray) -> np.ndarray:
    """Stretch each band between two of its own percentiles, as a GIS does when it exports a
    picture.
    """
    low, high = np.percentile(
        image[::3, ::3], [rng.uniform(0, 3), rng.uniform(97, 100)], axis=(0, 1)
    )
    low *= rng.uniform(0.6, 1)
    return np.clip((image - low) / (high - low + 1e-9), 0.004, 1).astype(f32)


def _as_jpeg(rng: Random, image: np.ndarray) -> np.ndarray:
    """Compress the colours together, and NIR on its own."""
    step = f32(np.percentile(image[::3, ::3], 99.5) / rng.uniform(150, 255) + 1e-9)
    levels = np.rint(image / step).clip(0, 255).astype(np.uint8)
    quality = [cv2.IMWRITE_JPEG_QUALITY, int(rng.uniform(40, 96))]

    def compressed(picture: np.ndarray) -> np.ndarray:
        return cv2.imdecode(cv2.imencode(".jpg", picture, quality)[1], cv2.IMREAD_UNCHANGED)

    colours = compressed(levels[..., 2::-1])[..., ::-1]  # OpenCV's order is blue, green, red
    return np.dstack([colours, compressed(levels[..., 3])]).astype(f32).clip(0.5) * step


def _in_few_levels(rng: Random, image: np.ndarray) -> np.ndarray:
    """Round each band to a few levels, as a palette does, with or without dithering."""
    step = f32(np.percentile(image[::3, ::3], 99) / rng.uniform(3, 9) + 1e-9)
    image = image + (rng.random(image.shape, f32) - f32(0.5)) * step * (rng.random() < 0.3)
    return np.maximum(np.rint(image / step), f32(0.02)) * step


def _some_bands(rng: Random, bands: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    kept = str(rng.choice(list(_BAND_SETS), p=list(_BAND_SETS.values())))
    if kept == "grey":
        return {"gray": (bands["red"] + bands["green"] + bands["blue"]) / f32(3)}
    return {name: band for name, band in bands.items() if name[0] in kept}
