"""What a run that is resumed must know of the release that began it."""

from pathlib import Path
from typing import Any

from tv_param.models import AlphaPredictor, load_pretrained
from tv_param.models.files import earlier_versions
from tv_param.training.checkpoints.archive import saved_settings, version_of
from tv_param.training.checkpoints.manager import list_checkpoints, parameter_checksum


def is_of_version_1(folder: Path) -> bool:
    paths = list_checkpoints(folder / "checkpoints/fit-1").values()
    return any(version_of(path) == 1 for path in paths)


def begun_from(init: str, folder: Path) -> str:
    """The shipped model that was named ``init`` when the run began, and may have a number now."""
    names = earlier_versions(init)
    stages = sorted(folder.glob("checkpoints/*/")) if names else []
    saved = next(filter(None, map(saved_settings, stages)), None)
    return next((x for x in names if saved and _fits(load_pretrained(x), saved)), init)


def _fits(model: AlphaPredictor, saved: dict[str, Any]) -> bool:
    if "number of features" not in saved:  # A stage of gradient steps wrote it.
        return bool(saved.get("model", {}) == model.settings())
    return bool(saved["feature map (checksum)"] == parameter_checksum(model))
