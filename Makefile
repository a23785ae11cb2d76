PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
RIVALS := .venv-rivals
BENCH := rivals default_model model_steps mip_step compiled overhead loaded_model loading calibration scale serving
LOWEST := .venv-lowest
TORCH ?= $(shell grep ^torch== constraints.txt)
WORKERS ?= 2
PROJECT := -e ".[dev,grid,arima,lightgbm,netcdf,pretrained,rivers,serve,tune]"
PACKAGES := -c "import sysconfig; print(sysconfig.get_path('purelib'))"

.PHONY: demo test test-long test-slow test-gpu test-lowest lint wheel-check bench flu-hub results docs install

demo: $(READY)
	$(BIN)/shiftcast fit --config demo

test: $(READY)
	$(BIN)/pytest -q -n $(WORKERS) --dist worksteal

test-long: $(READY)
	$(BIN)/pytest -q -n $(WORKERS) --dist worksteal -m "long and not slow"

test-slow: $(READY)
	$(BIN)/pytest -q -m slow

test-gpu: $(READY)
	TEST_DEVICE=gpu $(BIN)/pytest -q tests/devices/cases_steps.py tests/devices/cases_commands.py tests/devices/cases_cuda.py

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -q -n $(WORKERS) --dist worksteal -m "not slow"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(READY)
	.ci/check-wheel

# A script that fails does not stop the others. `make bench BENCH=loading` runs one.
bench: $(READY) $(RIVALS)/.installed
	@failed=; for script in $(BENCH); do \
		case $$script in rivals | default_model) bin=$(RIVALS)/bin ;; *) bin=$(BIN) ;; esac; \
		echo "$$(date +%T) $$script"; \
		BENCH_TABLES=runs/bench/tables $$bin/python -m tests.benchmarks.$$script || failed="$$failed $$script"; \
	done; test -z "$$failed" || { echo "These failed or missed a target:$$failed"; exit 1; }

flu-hub: $(READY)
	BENCH_TABLES=runs/bench/tables $(BIN)/python -m tests.benchmarks.flu_hub

# Many CPU hours. It resumes where it stopped, and GRIDS="flu covid" runs only those.
results: $(READY)
	$(BIN)/python docs/run_results.py $(GRIDS)

docs: $(READY)
	$(BIN)/pip install -q -c constraints.txt -e ".[docs]"
	$(BIN)/mkdocs build

install: $(READY)

# torch goes first and alone, so that no other package chooses its build.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q $(TORCH)
	$(BIN)/pip install -q -c constraints.txt $(PROJECT)
	touch $@

$(LOWEST)/.installed: pyproject.toml .ci/lowest-versions
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest-versions > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install -q $(TORCH)
	$(LOWEST)/bin/pip install -c $(LOWEST)/constraints.txt $(TORCH) $(PROJECT)
	touch $@

# The packages that `bench` compares with get an environment of their own, on top of ours, so both run on one torch.
$(RIVALS)/.installed: $(READY)
	$(PYTHON) -m venv --without-pip $(RIVALS)
	$(BIN)/python $(PACKAGES) > "$$($(RIVALS)/bin/python $(PACKAGES))/shiftcast.pth"
	$(BIN)/pip --python $(RIVALS)/bin/python install -q torch-spatiotemporal==0.9.5 mlforecast==1.1.0
	$(BIN)/pip --python $(RIVALS)/bin/python install -q --no-deps torch-geometric-temporal==0.56.2
	touch $@
