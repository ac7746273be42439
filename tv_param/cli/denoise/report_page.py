"""The page that ``--report`` saves."""

import math
from pathlib import Path

import numpy as np

from tv_param.assessment import Assessment
from tv_param.assessment.assessment import add_failure, add_image, to_bytes
from tv_param.assessment.evidence import Pair
from tv_param.assessment.pictures import OVERVIEW
from tv_param.cli.denoise.outputs import Outputs
from tv_param.cli.denoise.pictures import FrameSource, Part, Results
from tv_param.cli.denoise.record import Flags
from tv_param.cli.messages import report, say
from tv_param.denoising.report import Outcome
from tv_param.files.picture import Picture
from tv_param.files.scratch import Scratch, copy, release
from tv_param.pipeline.grid import Box


class ReportPage:
    def __init__(self, path: str, flags: Flags, outputs: Outputs) -> None:
        self.path, self.outputs = Path(path), outputs
        if self.path.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"the name of a report must end in .html, and {self.path} does not")
        outputs.check_path(self.path)
        self.assessment = Assessment({name: " ".join(x) or "on" for name, x in flags.items()})

    def watch(self, picture: Picture, part: Part, sources: list[Path]) -> "PartWatcher":
        return PartWatcher(self.assessment, picture, part, sources)

    def add_failure(self, path: Path, cause: str) -> None:
        add_failure(self.assessment, str(path), cause)

    def write(self) -> None:
        self.outputs.write({self.path: lambda path: path.write_bytes(to_bytes(self.assessment))})
        count = len(self.assessment.findings)
        (report if count else say)(f"{self.path}: {count or 'no'} finding{'s' * (count != 1)}")


class PartWatcher:
    """Keeps a small picture of one part's weights, and then judges each of its pages."""

    def __init__(
        self, assessment: Assessment, picture: Picture, part: Part, sources: list[Path]
    ) -> None:
        self.assessment, self.picture, self.part, self.sources = assessment, picture, part, sources
        space = picture.pages[part.frames[0].pages[0]].pixels.shape[:2]
        self.step = math.ceil(max(space) / OVERVIEW)
        shape = len(part.frames), len(part.frames[0].pages), *(-(-n // self.step) for n in space)
        self.weights = Scratch(picture.scratch.folder).zeros(shape, np.float32)
        self.numbers = {id(frame): number for number, frame in enumerate(part.frames)}

    def add_weights(self, frame: FrameSource, box: Box, alpha: np.ndarray) -> None:
        step, area = self.step, box[1:]
        picked = [slice(-span.start % step, None, step) for span in area]
        place = [slice(-(-span.start // step), -(-span.stop // step)) for span in area]
        stored = alpha[:, *picked] * self.part.storage.white
        copy(stored, self.weights[self.numbers[id(frame)]][box[0], place[0], place[1]])

    def assess(self, outcome: Outcome, results: Results, warnings: list[str]) -> None:
        white, facts = self.part.storage.white, {}
        if outcome.sigma is not None:
            facts["The noise that the model went by"] = f"{outcome.sigma * white:.3g}"
        if outcome.sigma and (noise := outcome.noise()):
            facts["As measured"] = str(type(noise)._make(x * white for x in noise))
        low, mean, high = (white * x for x in outcome.alpha)
        facts["The weight α"] = f"{mean:.3g} on average, from {low:.3g} to {high:.3g}"
        for number, depth in np.ndindex(results.image.shape[:2]):
            frame = self.part.frames[number]
            page = self.picture.pages[frame.pages[depth]]
            before, after = page.pixels[..., frame.channels], results.image[number, depth]
            explained = None if results.explained is None else results.explained[number, depth]
            add_image(
                self.assessment,
                self._name(frame, depth),
                Pair(
                    before=before,
                    after=after if explained is None else explained,
                    valid=page.present(channels=frame.channels),
                    nodata=outcome.nodata,
                    sharpened=None if explained is None else after,
                ),
                weights=self.weights[number, depth],
                remarks=[*outcome.remarks, *warnings],
                facts=facts,
            )
            for array in before, after, explained, self.weights[number, depth]:
                if array is not None:
                    release(array)

    def _name(self, frame: FrameSource, depth: int) -> str:
        each = len(self.picture.pages) // len(self.sources)
        source, number = divmod(frame.pages[depth], each)
        names = [str(self.sources[source])] + [f"page {number + 1}"] * (each > 1)
        page = self.picture.pages[frame.pages[depth]]
        is_band = page.has_bands and frame.channels.stop - frame.channels.start == 1
        return ", ".join(names + [f"band {frame.channels.stop}"] * is_band)
