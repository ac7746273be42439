# The recipes use nothing but Python, so that they run in any shell, that of Windows included.
VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
RUN := "$(VENV)/Scripts/python"
else
PYTHON ?= python3
RUN := "$(VENV)/bin/python"
endif
INSTALL := $(RUN) -m pip install
TOUCH := $(RUN) -c "import sys; [open(name, 'w').close() for name in sys.argv[1:]]"
EXTRA := dev

.PHONY: train test test-lowest lint docs gallery screenshot bench gpu

train: $(VENV)/.installed
	$(RUN) train.py $(ARGS)

# Two processes of one thread each. Tests of threads set their own number.
test: export OMP_NUM_THREADS := 1
test: $(VENV)/.installed-$(EXTRA)
	$(RUN) -m pytest -n 2 --dist loadfile $(ARGS)

# The same under the lowest versions that pyproject.toml admits. PYTHON must be 3.11 or 3.12.
test-lowest:
	"$(MAKE)" test VENV=$(VENV)-lowest EXTRA=lowest

lint: $(VENV)/.installed-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# The site, in build/site. Any warning fails it, such as that of a broken link or anchor.
docs: $(VENV)/.installed-docs
	$(RUN) -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs --doctree-dir build/doctrees . build/site

# All the pictures, or some: make gallery ARGS=volume. That of TensorBoard needs Chromium.
gallery: $(VENV)/.installed-docs
	$(RUN) -m gallery $(ARGS)

# The picture of napari. Without a display: xvfb-run -a make screenshot
screenshot: $(VENV)/.installed-dev
	$(RUN) -m gallery.napari_window

# make bench NAME=solver
bench: $(VENV)/.installed-bench
	$(RUN) benchmarks/$(NAME).py $(ARGS)

# With the Python that is at hand, which has the machine's own torch. It installs nothing.
gpu: export PYTHONPATH := .
gpu:
	$(PYTHON) -c "import sys, torch; sys.exit(None if torch.cuda.is_available() else 'torch finds no GPU')"
	$(PYTHON) -m pytest -m gpu
	$(PYTHON) benchmarks/device.py --out build/gpu.md $(ARGS)

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable .
	$(TOUCH) $@

$(VENV)/.installed-lowest: pyproject.toml | $(VENV)/pyvenv.cfg
	$(RUN) .ci/lowest_versions.py pyproject.toml $(VENV)/lowest.txt
	$(INSTALL) --constraint $(VENV)/lowest.txt --editable ".[dev]"
	$(TOUCH) $@

$(VENV)/.installed-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable ".[$*]"
	$(TOUCH) $@ $(VENV)/.installed
