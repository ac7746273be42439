"""Model files: safetensors, with the kind of model and a format version in the metadata."""

import json
import os
from dataclasses import asdict
from importlib import resources
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from tv_param.atomic import atomic_write
from tv_param.models.predictors import KINDS, AlphaPredictor, FeatureMap, TrainedOn

FORMAT_VERSION = 3
PRETRAINED = ("photo", "cartoon", "quadratic", "auto", "auto-1", "auto-2", "reconstruction")

_FORMAT = "tv-param-model"


def save_predictor(predictor: AlphaPredictor, path: str | os.PathLike[str]) -> None:
    """Write the predictor's tensors and settings to ``path``, whole or not at all.

    Example:
        >>> import tempfile
        >>> from tv_param import ConstantAlphaPredictor
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_predictor(ConstantAlphaPredictor(0.5), f"{folder}/model.safetensors")
        ...     load_predictor(f"{folder}/model.safetensors").A.item()
        0.5
    """
    if not isinstance(predictor, AlphaPredictor):
        raise TypeError(f"predictor must be an AlphaPredictor, not {type(predictor).__name__}")
    tensors = {
        name: tensor.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        for name, tensor in predictor.state_dict().items()
    }
    _require_finite(tensors, "the predictor")
    metadata = {
        "format": _FORMAT,
        "format_version": str(FORMAT_VERSION),
        "kind": predictor.kind_name,
        "settings": json.dumps(predictor.settings()),
        "trained_on": json.dumps(predictor.trained_on and asdict(predictor.trained_on)),
    }
    with atomic_write(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, metadata))


def load_predictor(
    path: str | os.PathLike[str], *, feature_map: FeatureMap | None = None
) -> AlphaPredictor:
    """Read a file of ``save_predictor``, or the model in a folder that training wrote.

    The predictor is on the CPU, and in the dtype that it was saved in.

    No code runs, and no more memory is taken than the file's tensors need. A file cannot hold
    code, so a model with a feature map of your own needs that ``feature_map`` again; if it is a
    module, its saved parameters are restored.
    """
    if Path(path).is_dir():
        path = Path(path, "model.safetensors")
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no model file at {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(metadata, path)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged or is not a model file: {error}") from error
    kind = metadata.get("kind", "")
    if kind not in KINDS:
        raise ValueError(
            f"{path} is damaged, or its kind of model, {kind!r}, is not defined here; "
            "import the module that defines it"
        )
    if (kind == "custom") != (feature_map is not None):
        need = "needs its" if feature_map is None else "takes no"
        raise ValueError(f"{path} holds a {kind} model, which {need} feature_map")

    try:
        settings = json.loads(metadata["settings"])
        if feature_map is not None:
            settings["feature_map"] = feature_map
        # On the meta device, sizes that the file merely claims cost nothing.
        with torch.device("meta"):
            predictor = KINDS[kind](**settings)
        predictor.load_state_dict(tensors, assign=True)
        if record := json.loads(metadata.get("trained_on", "null")):
            predictor.trained_on = TrainedOn(**record)
        dtypes = {parameter.dtype for parameter in predictor.parameters()}
        if not predictor.A.is_floating_point() or (feature_map is None and len(dtypes) > 1):
            raise TypeError(f"its tensors are {', '.join(sorted(map(str, dtypes)))}")
    except (KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        cause = " ".join(str(error).split())[:300]
        raise ValueError(f"{path} is damaged: its contents make no model ({cause})") from error
    _require_finite(tensors, str(path))
    return predictor


def load_pretrained(name: str) -> AlphaPredictor:
    """One of the models inside the package."""
    if name not in PRETRAINED:
        raise ValueError(f"there is no pretrained model {name!r}; choose from {PRETRAINED}")
    with resources.as_file(resources.files(__package__) / f"weights/{name}.safetensors") as path:
        return load_predictor(path)


def earlier_versions(name: str) -> list[str]:
    """The shipped models that had this name in earlier releases, and now have a number after it."""
    return [other for other in PRETRAINED if other.startswith(f"{name}-")]


def load_model(source: str | os.PathLike[str], invert: bool = False) -> AlphaPredictor:
    """A shipped model by name, a model file, or the model in a folder that training wrote.

    It suits images as they are stored, or inverted ones with ``invert``, whichever it learned from.
    """
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"model must be a name, a path or a predictor, not {type(source).__name__}")
    if isinstance(source, str) and source in PRETRAINED:
        return oriented(load_pretrained(source), invert, learned=False)
    path = Path(source)
    if not path.exists():
        raise FileNotFoundError(
            f"the model {path} is neither a file nor one of {', '.join(PRETRAINED)}"
        )
    return oriented(load_predictor(path), invert)


def oriented(
    predictor: AlphaPredictor, invert: bool, learned: bool | None = None
) -> AlphaPredictor:
    """The model for images that are inverted or not. One without a record stays as it is."""
    learned = learned if predictor.trained_on is None else predictor.trained_on.invert
    return predictor if learned in (None, invert) else predictor.inverted()


def _check_format(metadata: dict[str, str], path: str | os.PathLike[str]) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != _FORMAT or not version.isdecimal() or int(version) < 1:
        raise ValueError(f"{path} is not a tv-param model file")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}; "
            "upgrade tv-param"
        )


def _require_finite(tensors: dict[str, Tensor], owner: str) -> None:
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{owner} has NaN or infinity in {name}")
