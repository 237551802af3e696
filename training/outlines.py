"""Model-labelled outlines for the crowns that people gave a box.

A network that learns the ellipse in each box draws ellipses, and takes a crown's shadow for part of
it. So SAM 2 (Ravi et al., 2024) is asked what each box holds. It is used only here, for training.
"""

from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from treecrown.networks.backbone import standardised
from treecrown.util.files import digest, replacing

f32 = np.float32
_MODEL = "facebook/sam2.1-hiera-tiny"
_SIDE = 512  # pixels of its picture: half its usual side, which a plot of 400 pixels does not need
_LEVEL_STRIDES = (4, 8, 16)  # of its three levels of features
_BOXES_AT_ONCE = 4
_SMOOTHING = 1.0  # in the pixels of its answer: this closes the pinholes between leaves


def log_odds_in(image: np.ndarray, boxes: np.ndarray, work: Path) -> np.ndarray:
    """Return, for each box, the log-odds that each pixel of ``image`` is in that box's crown.

    ``boxes`` are rows of left, top, right and bottom, in pixels. The answers are kept in ``work``.
    """
    height, width = image.shape[:2]
    if not len(boxes):
        return np.empty((0, height, width), f32)
    kept = work / "outlines" / f"{digest(image.tobytes(), boxes.round(1).tolist())}.npy"
    if not kept.exists():
        kept.parent.mkdir(parents=True, exist_ok=True)
        answers = _asked(image, boxes * _SIDE / (width, height, width, height))
        with replacing(kept) as partial:
            np.save(partial, answers.astype(np.float16))
    smoothed = [cv2.GaussianBlur(each, (0, 0), _SMOOTHING) for each in np.load(kept).astype(f32)]
    return np.stack([cv2.resize(each, (width, height)) for each in smoothed])


def _asked(image: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    import torch

    picture = cv2.resize(image[..., :3], (_SIDE, _SIDE), interpolation=cv2.INTER_CUBIC)
    black, white = np.percentile(picture, [0.2, 99.8])
    picture = np.clip((picture - black) / (white - black), 0, 1)
    pixels = torch.tensor(standardised(picture.transpose(2, 0, 1))).float()[None]
    answers = []
    with torch.no_grad():
        seen = _sam().get_image_embeddings(pixels)
        for some in torch.tensor(boxes).float().split(_BOXES_AT_ONCE):
            answer = _sam()(image_embeddings=seen, input_boxes=some[None], multimask_output=False)
            answers.append(answer.pred_masks[0, :, 0].numpy())
    return np.concatenate(answers)


@cache
def _sam() -> Any:
    import torch
    from transformers import Sam2Config, Sam2Model

    torch.set_num_threads(1)
    config: Any = Sam2Config.from_pretrained(_MODEL)
    config.prompt_encoder_config.image_size = _SIDE
    config.vision_config.backbone_feature_sizes = [[_SIDE // n] * 2 for n in _LEVEL_STRIDES]
    return Sam2Model.from_pretrained(_MODEL, config=config).eval()
