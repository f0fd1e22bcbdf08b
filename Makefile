PYTHON ?= $(if $(filter Windows_NT,$(OS)),python,python3)
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test test-long check docs tutorials benchmark benchmark-against

demo: .venv/has-package
	$(BIN)/dendropy-qbd compare --example turtles --trait length --transform log --out demo_output

# Each worker has a core, so further threads of BLAS would only wait.
test test-long: export OPENBLAS_NUM_THREADS = 1

test: .venv/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# The tests that are marked `long`.
test-long: .venv/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m long

check: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python docs/site/public.py

# The site opens at build/docs/index.html.
docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/docs

# With SAVE=--inplace, the notebooks keep their new outputs.
tutorials: .venv/has-dev
	TQDM_DISABLE=1 PATH="$$PWD/$(BIN):$$PATH" jupyter execute $(SAVE) tutorials/*.ipynb

# SECTIONS="likelihood fits" runs only those.
benchmark: .venv/has-dev
	$(BIN)/python -m benchmarks $(SECTIONS)

# REV=<commit> is what the working tree is timed against.
benchmark-against: .venv/has-dev
	$(BIN)/python -m benchmarks.against $(REV)

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/has-%: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
