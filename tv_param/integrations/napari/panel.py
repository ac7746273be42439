"""The widget that napari docks. It starts previews and runs, and shows what they give."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from napari.layers import Image
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import (
    QCheckBox,
    QLabel,
    QPlainTextEdit,
    QProgressBar,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from tv_param.integrations.napari.findings import sentence
from tv_param.integrations.napari.form import Form, row
from tv_param.integrations.napari.layers import Preview, add_results
from tv_param.integrations.napari.solving import Settings, solve_lazily, solve_now, solve_part
from tv_param.integrations.napari.source import is_lazy, levels_of
from tv_param.integrations.napari.task import Task
from tv_param.integrations.napari.view import Part, part_in_view

#: napari has no event for a change of the part in view, so the panel looks, every so many ms.
_INTERVAL = 50


class _Request(NamedTuple):
    layer: Any
    data: int  # the identity of its array
    settings: Settings
    part: Part | None  # None is the whole

    def but_for_strength(self) -> "_Request":
        return self._replace(settings=replace(self.settings, strength=1.0))


class Panel(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer = napari_viewer
        self._preview = Preview(napari_viewer)
        self._task: Task | None = None  # the latest
        self._awaited: _Request | None = None  # what that task is for, until it ends
        self._previewed: _Request | None = None

        self.form, self.preview = Form(napari_viewer), QCheckBox("Preview")
        self.preview.setChecked(True)
        self.run, self.cancel = QPushButton("Run"), QPushButton("Cancel")
        self.bar, self.status, self.findings = QProgressBar(), QLabel(), QPlainTextEdit()
        self.status.setWordWrap(True)
        self.findings.setReadOnly(True)
        layout = QVBoxLayout(self)
        layout.addWidget(self.form)
        layout.addLayout(row(self.preview, self.run, self.cancel))
        for widget in self.bar, self.status, QLabel("Findings"), self.findings:
            layout.addWidget(widget)

        self.run.clicked.connect(self._start_run)
        self.cancel.clicked.connect(self._cancel_run)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._look)
        self._timer.start(_INTERVAL)
        self._look()

    def changeEvent(self, event: QEvent) -> None:
        # This is how napari closes a panel.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._timer.stop()
            self._drop_task()
            self._drop_preview()
        super().changeEvent(event)

    @property
    def _is_running(self) -> bool:
        return self._awaited is not None and self._awaited.part is None

    def _look(self) -> None:
        if self._preview.was_deleted:
            self.preview.setChecked(False)
        layers = self._viewer.layers
        self.form.offer([x for x in layers if isinstance(x, Image) and x != self._preview.layer])
        if not self._is_running:
            self._keep_preview_current()
        if self._task is not None and self._awaited is not None:
            self.bar.setValue(round(100 * self._task.share))
            if self._task.is_done:
                request, self._awaited = self._awaited, None
                self._finish(request, self._task)
        if self._awaited is None:
            self.bar.reset()
        self.form.setEnabled(not self._is_running)
        self.preview.setEnabled(not self._is_running)
        self.run.setEnabled(not self._is_running)
        self.cancel.setEnabled(self._is_running)

    def _request(self) -> _Request | None:
        """For the whole layer. If a field is wrong, it says so and gives None."""
        try:
            settings = self.form.settings()
        except ValueError as error:
            self.status.setText(sentence(str(error)))
            return None
        layer = self.form.source.layer
        return _Request(layer, id(levels_of(layer)[0]), settings, part=None)

    def _keep_preview_current(self) -> None:
        wanted = self._request() if self.preview.isChecked() and self.isVisible() else None
        if wanted is None:
            self._drop_task()
            self._drop_preview()
            return
        part = part_in_view(wanted.layer, self._viewer, wanted.settings)
        wanted = wanted._replace(part=part)
        self._preview.follow_colours()
        # While the slider moves, each preview is left to finish, or none would ever show.
        if self._awaited and self._awaited.but_for_strength() != wanted.but_for_strength():
            self._drop_task()
        if self._awaited is None and wanted != self._previewed:
            level = levels_of(wanted.layer)[part.level]
            self._start(wanted, partial(solve_part, level, part.box, part.factors, wanted.settings))

    def _start_run(self) -> None:
        self._look()
        if (request := self._request()) is None:
            return
        self.preview.setChecked(False)
        self._drop_preview()
        self.findings.clear()
        levels = levels_of(request.layer)
        if is_lazy(request.layer) and not self.form.load.isChecked():
            self._start(request, partial(solve_lazily, levels, request.settings))
        else:
            self._start(request, partial(solve_now, levels[0], request.settings))
        self.status.setText(f"Working on {request.layer.name}.")
        self._look()

    def _cancel_run(self) -> None:
        self._drop_task()
        self.status.setText("The run was cancelled.")

    def _start(self, request: _Request, work: Any) -> None:
        self._drop_task()
        self._task, self._awaited = Task(work, after=self._task), request

    def _drop_task(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._awaited = None

    def _drop_preview(self) -> None:
        if self._preview.layer is not None:
            self.findings.clear()
            if not self.preview.isChecked():  # Otherwise the status says what is wrong.
                self.status.clear()
        self._preview.remove()
        self._previewed = None

    def _finish(self, request: _Request, task: Task) -> None:
        # The task is kept, and must not keep the layers in memory after a user deletes them.
        result, error, task.result, task.error = task.result, task.error, None, None
        self._previewed = request
        try:
            if error is not None:
                raise error
            status, findings = self._show(request, result)
        except Exception as failure:  # A lazy layer fails only when napari asks for a slice.
            logging.getLogger(__name__).info("The call failed", exc_info=True)
            self._preview.remove()
            self.findings.clear()
            self.status.setText(sentence(f"it failed: {str(failure) or type(failure).__name__}"))
        else:
            self.status.setText(status)
            self.findings.setPlainText("\n\n".join(findings) or "There are none.")

    def _show(self, request: _Request, result: Any) -> tuple[str, list[str]]:
        """Put a result into the viewer, and give the status and the findings."""
        if (part := request.part) is None:
            verb = "denoised" if request.settings.psf is None else "deconvolved"
            add_results(self._viewer, request.layer, result, verb)
            return f"{request.layer.name} is {verb}.", result.findings
        values, findings = result
        self._preview.show(request.layer, part, values)
        where = "the middle of the view" if part.is_cut else "the part in view"
        level = f", at level {part.level}" if part.level else ""
        return f"The preview shows {where}{level}.", findings
