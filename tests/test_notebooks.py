"""Execute every notebook, with smaller values after its cell of parameters."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
SMALL = {
    "1-train-and-denoise": {"patch_size": 8, "max_patches": 500},
    "2-paper-experiments": {"test_patches": 10, "training_patches": 100, "tol": 1e-2},
    "3-inside-a-network": {"steps": 2, "batch_size": 4},
    "4-adapt-to-your-captures": {"scenes": 3, "side": 48, "refine_steps": 1, "tol": 0.1},
    "5-mri-with-deepinv": {"side": 32, "steps": 2, "batch_size": 2, "unrolled": 4},
    "6-tv-layers-in-a-classifier": {"seeds": 1, "steps": 3, "batch_size": 8, "test_digits": 10},
}
# The smaller values would overfit, as the trainer rightly says.
FEW_PATCHES = "import warnings; warnings.filterwarnings('ignore', '.* patches are too few')"
CHECKS = {
    "1-train-and-denoise": "result.converged and (layer(noisy) - clean).std() < 0.04",
    "2-paper-experiments": "table.patches == 10 and histories['paper'].residuals[-1] <= tol",
    "3-inside-a-network": "len(curves['α']) == 2 and abs(curves['α'][0] - 0.05) > 1e-3",
    "4-adapt-to-your-captures": "metrics['rounds'] and (rows['Adapted'] - clean).std() < 0.04",
    "5-mri-with-deepinv": "scores['Learned α'] > scores['First α'] > scores['Zero-filled']",
    "6-tv-layers-in-a-classifier": "len(scores) == 4 and network.relu[1].predictor.t.std() > 0.01",
}


def test_every_notebook_is_covered():
    assert [path.stem for path in NOTEBOOKS] == list(SMALL)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", ()))
    for name, value in SMALL[path.stem].items():
        assert f"{name} = " in parameters.source
        parameters.source += f"\n{name} = {value}"
    parameters.source += f"\n{FEW_PATCHES}"
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CHECKS[path.stem]}"))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [out.text for cell in code for out in cell.outputs if out.get("name") == "stderr"] == []
    drawing = [cell for cell in code if "plot_" in cell.source and "import" not in cell.source]
    assert len(drawing) >= 2
    assert all("image/jpeg" in cell.outputs[-1].data for cell in drawing)
