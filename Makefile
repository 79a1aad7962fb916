PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
LOWEST := .venv-lowest
PYTEST := -m pytest --numprocesses=auto --maxprocesses=8 --dist=worksteal
RUN := runs/$(shell date +%Y%m%d-%H%M%S)

.PHONY: run test lint docs bench lowest

# Train the paper's network and evaluate it beside the other solvers, in a new folder of runs/.
# The checkpoint brings its scenario along: make run SETTINGS="system.num_users=4"
# The same command resumes a run that was cut short.
run: $(READY)
	@marker=$$(grep -lsxF "make run $$SETTINGS" runs/*/.unfinished | tail -n 1); \
	marker=$${marker:-$(RUN)/.unfinished}; run=$${marker%/*}; \
	mkdir -p $$run && echo "make run $$SETTINGS" > $$marker && set -x && \
	$(BIN)/python train.py output_dir=$$run/train $(SETTINGS) && \
	$(BIN)/python evaluate.py checkpoint=$$run/train/best.pt output_dir=$$run/evaluate && \
	rm $$marker

test: $(READY)
	$(BIN)/python $(PYTEST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python docs/check_docstrings.py

# The manual as a site. Any warning, such as a broken link, is an error.
docs: $(READY)
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

bench: $(READY)
	$(BIN)/python -m benchmarks $(RUN)/bench

# The tests, with every dependency at the lowest version that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -nE 's/^ +"([A-Za-z0-9-]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/lowest.txt --editable ".[dev]"
	$(LOWEST)/bin/python $(PYTEST)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
