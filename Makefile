# Every target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: test lint demo bench quality paper clean

test: .venv/ready
	$(BIN)/pytest -q -n auto

# mypy does not follow the mapping of folders to packages, so it checks the built tree.
lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && $(BIN)/python setup.py -q build_py --build-lib build/typed
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p beam_greedi

demo: .venv/ready
	mkdir -p build
	$(BIN)/python -c "import numpy, sklearn.datasets as d; numpy.save('build/digits.npy', d.load_digits().data)"
	$(BIN)/greedi select --input build/digits.npy --output build/demo --k 40 --image-shape 8x8 --assign true --certify true

bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.speed $(ONLY)

quality: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.quality $(ONLY)

paper: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.paper $(ONLY)

clean:
	rm -rf .venv* build dist *.egg-info .*_cache

.venv/ready: EXTRA := test
.venv-bench/ready: EXTRA := bench
.venv/ready .venv-bench/ready: pyproject.toml setup.py
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q -e '.[$(EXTRA)]'
	touch $@
