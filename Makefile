# Needs only Python 3.11 or newer, and make. Choose another Python with `make PYTHON=python3.12 run`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXPERIMENTS = $(subst /,.,$(basename $(shell cd experiments && grep -l '^if __name__ == "__main__"' races/*.py papers/*.py)))

.PHONY: run test gpu lint docs experiments versions clean

run: $(VENV)/.installed-plot
	$(BIN)/jaxtraj solve g10

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(TESTS)

# The tests and a race on this machine's GPU. It installs nothing, so PYTHON must have JAX for CUDA and pytest.
gpu:
	@$(PYTHON) -m experiments.races.gpu

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

# The quick mode of every experiment, which checks that it still runs and leaves the docs alone.
experiments: $(EXPERIMENTS:%=quick-%)

quick-%: $(VENV)/.installed-dev
	$(BIN)/python -m experiments.$* --quick

# A quick subset of the tests, in new environments with the newest JAX and with the lowest versions allowed.
versions: versions-newest versions-lowest

versions-%:
	$(PYTHON) .ci/versions.py $*

clean:
	rm -rf .cache .hypothesis .pytest_cache .ruff_cache build dist site

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxtraj needs Python 3.11 or newer.")'
	$(PYTHON) -m venv $(VENV)

# Each of these files records that the extra in its name is installed. JAX imports ml_dtypes, whose release
# 0.7.0 is slow to load. The package does not exclude it, since that would downgrade it for a user.
# pip would make bytecode on one core, and for the libraries' own tests too. Like pip, go on if a file has none.
$(addprefix $(VENV)/.installed-,plot test dev): $(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --editable '.[$*]' 'ml_dtypes!=0.7.0'
	@$(BIN)/python -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib jaxtraj 2>/dev/null || true
	@touch $@
