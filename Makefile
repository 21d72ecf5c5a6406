PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint sanitize benchmark clean

demo: .venv/.core
	$(BIN)/mhe demo

test: .venv/.dev
	$(BIN)/pytest -q -n auto --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The C code's tests under AddressSanitizer and UBSan. This needs GCC on Linux.
sanitize: .venv/.dev
	gcc -shared -fPIC .ci/no_deepbind.c -o .venv/no_deepbind.so -ldl
	LD_PRELOAD="$(CURDIR)/.venv/no_deepbind.so $$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:verify_asan_link_order=0 CC=gcc \
	MHE_CFLAGS="-O1 -fsanitize=address,undefined -fno-sanitize-recover=all" \
	$(BIN)/pytest -q -n auto -k "not (ipopt or heap or memory)" tests/arrival_cost \
		$(patsubst %,tests/mhe/test_%.py,anchor bounds conventions export integration non_gaussian recovery roots)

benchmark: .venv/.dev
	$(BIN)/python benchmarks/speed.py

clean:
	rm -rf .venv build *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[test,lint]"
	touch $@ .venv/.core
