# Each target sets up what it needs in $(VENV), which it creates with $(PYTHON).
PYTHON ?= python3
VENV ?= .venv
FLOORS ?= .venv-floors

BIN := $(VENV)/bin
PYTEST := -m pytest -n 2 --dist loadfile
QUICK := -m "not medium and not slow"

.PHONY: test test-medium test-slow test-floors lint demo docs notebooks bench bench-one
.DELETE_ON_ERROR:
.PRECIOUS: $(VENV)/.installed-%

test: lint
	"$(BIN)/python" $(PYTEST) $(QUICK) $(PYTEST_ARGS)

test-medium: $(VENV)/.installed-test
	"$(BIN)/python" $(PYTEST) -m "medium and not slow" $(PYTEST_ARGS)

test-slow: $(VENV)/.installed-test
	"$(BIN)/python" $(PYTEST) -m slow $(PYTEST_ARGS)

# The quick tests, with each dependency at its lowest version. Those have wheels for Python 3.11.
test-floors:
	$(MAKE) "$(FLOORS)/.floors" VENV="$(FLOORS)"
	"$(FLOORS)/bin/python" $(PYTEST) $(QUICK) $(PYTEST_ARGS)

lint: $(VENV)/.installed-test $(VENV)/.stubs
	"$(BIN)/python" -m ruff check .
	"$(BIN)/python" -m ruff format --check .
	PYTHONPATH="$(VENV)/stubs" "$(BIN)/python" -m mypy

demo: $(VENV)/.installed-demo
	"$(BIN)/python" examples/lynx.py

docs: $(VENV)/.installed-docs
	"$(BIN)/python" -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs

notebooks: $(VENV)/.installed-notebooks
	"$(BIN)/python" notebooks/run.py $(NOTEBOOKS)

# Python 3.11 and a newer one resolve to different versions of JAX; this measures both.
bench:
	.ci/pythons | while read -r version python; do \
		$(MAKE) bench-one PYTHON="$$python" VENV=".venv-$$version" </dev/null || exit; done

bench-one: $(VENV)/.installed-bench
	"$(BIN)/python" -m benchmarks.speed $(BENCH_ARGS)

$(VENV)/.created:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "numpyro_sing needs Python 3.11 or newer, and '$(PYTHON)' is older or missing." >&2; \
		echo "Name another one: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }
	"$(PYTHON)" -m venv "$(VENV)"
	@touch "$@"

# With the stubs of NumPy 2.6, mypy takes many minutes. So it alone reads an older NumPy.
$(VENV)/.stubs: | $(VENV)/.created
	"$(BIN)/python" -m pip install --quiet --disable-pip-version-check --upgrade --target "$(VENV)/stubs" "numpy<2.6"
	@touch "$@"

$(VENV)/.floors: pyproject.toml .ci/floors.py | $(VENV)/.created
	"$(BIN)/python" .ci/floors.py > "$(VENV)/floors.txt"
	"$(BIN)/python" -m pip install --quiet --disable-pip-version-check --constraint "$(VENV)/floors.txt" --editable ".[test]"
	@touch "$@"

# The stem names an extra of pyproject.toml.
$(VENV)/.installed-%: pyproject.toml | $(VENV)/.created
	"$(BIN)/python" -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch "$@"
