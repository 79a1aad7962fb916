PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
RUN := runs/$(shell date +%Y%m%d-%H%M%S)

.PHONY: run test lint bench

# Train the paper's network and evaluate it beside the other solvers, in a new folder of runs/.
# The checkpoint brings its scenario along: make run SETTINGS="channels=file channels.path=room.npz"
run: $(READY)
	$(BIN)/python train.py output_dir=$(RUN)/train $(SETTINGS)
	$(BIN)/python evaluate.py checkpoint=$(RUN)/train/best.pt output_dir=$(RUN)/evaluate

test: $(READY)
	$(BIN)/python -m pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m benchmarks $(RUN)/bench

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
