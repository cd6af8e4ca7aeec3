# `make help` lists the targets. Each one sets up what it needs.

CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/firedarcy
ENVIRONMENT := $(CACHE)/firedrake-2026.10

# The active Python if it has Firedrake; otherwise the one that the installer builds.
HAS_FIREDRAKE := import importlib.util as u, sys; u.find_spec("firedrake") and print(sys.executable)
PYTHON := $(shell python3 -c '$(HAS_FIREDRAKE)' 2>/dev/null)
ifeq ($(PYTHON),)
PYTHON := $(ENVIRONMENT)/bin/python
FIREDRAKE := firedrake
export PATH := $(ENVIRONMENT)/bin:$(PATH)
endif
RUN := "$(PYTHON)"

export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export FIREDRAKE_DISABLE_OPTIONS_LEFT := 1
# Open MPI refuses root, as in a container, and more ranks than cores, unless it is told.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

# The value of PERMEABILITY reaches the commands through the environment, so it stays a file name.
export PERMEABILITY
ROCK := $(if $(PERMEABILITY),--permeability "$$PERMEABILITY")
SIZE := $(if $(filter-out 0,$(QUICK)),--quick)
FIGURES := output/figures$(if $(SIZE),-quick)
EXAMPLES := lshape checkerboard spe10
SOLVER := $(shell find firedarcy -name '*.py' -not -path 'firedarcy/plotting/*')

.PHONY: help demo dam test lint docs pictures figures $(EXAMPLES) fault certified bench wheel clean
.PHONY: firedrake FORCE
.DELETE_ON_ERROR:
.SECONDARY:

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z0-9]+:.*## / { printf "  make %-14s %s\n", $$1, $$2 }' Makefile
	@echo "QUICK=1 makes figures and benchmarks small. PERMEABILITY=FILE gives them the SPE10 rock."

demo: needs-runtime ## solve the quick start and draw it in output/
	$(RUN) demos/quickstart.py --output output

dam: needs-maps ## draw the free surface and the flow net of an earth dam in output/
	$(RUN) demos/dam.py --output output $(SIZE)

test: needs-test ## run the tests, on one, two and three ranks
	$(RUN) -m pytest -q -m 'parallel[match]' -n auto --maxprocesses 4 --dist loadfile
	mpiexec -n 2 $(RUN) -m pytest -q -m 'parallel[match]' tests/parallel
	mpiexec -n 3 $(RUN) -m pytest -q -m 'parallel[match]' tests/parallel

lint: needs-lint ## run ruff on all code and mypy on the package
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs: needs-docs ## build the manual in build/docs
	$(RUN) -m sphinx -q -W --keep-going -E -b html docs build/docs
	@echo "The manual is in build/docs/index.html"

pictures: needs-maps needs-rasters needs-modflow needs-eclipse ## redraw the manual's pictures
	$(RUN) scripts/pictures.py

figures: $(EXAMPLES) ## rebuild the figures and tables of the paper's three examples
lshape: $(FIGURES)/lshape/.drawn ## example 1: convergence on the L-shape
checkerboard: $(FIGURES)/checkerboard/.drawn ## example 2: adaptive refinement
spe10: $(FIGURES)/spe10/.drawn ## example 3: miscible displacement
fault: $(FIGURES)/fault/.drawn ## example 3 with the faults inside the reservoir

certified: needs-netgen ## draw guaranteed intervals closing on two rates
	$(RUN) demos/certified.py --output $(FIGURES)/certified $(SIZE)

bench: needs-maps needs-modflow ## time firedarcy beside MODFLOW 6 and the finite element alternatives
	$(RUN) benchmarks/modflow.py $(SIZE)
	$(RUN) benchmarks/compare.py --ngsolve "$(CACHE)/ngsolve" $(SIZE) $(ROCK)

wheel: needs-test ## build the wheel and the sdist in dist/, and check that each installs and runs
	scripts/check-package.sh $(RUN)

clean: ## delete what make has written in this folder
	rm -rf output build dist *.egg-info

OPTIONS_lshape := $(if $(SIZE),,--levels 7)
OPTIONS_spe10 := $(ROCK)

.SECONDEXPANSION:
$(FIGURES)/%/.solved: demos/%.py $$(filter-out %_figures.py,$$(wildcard demos/$$*_*.py meshes/$$**)) \
		$(SOLVER) | needs-netgen
	$(RUN) $< --only solve --output $(@D) $(SIZE) $(OPTIONS_$*)
	@touch $@

$(FIGURES)/%/.drawn: $(FIGURES)/%/.solved $$(wildcard demos/$$*_figures.py firedarcy/plotting/*.py) \
		| needs-netgen
	$(RUN) demos/$*.py --only draw --output $(@D) $(SIZE)
	@touch $@

$(FIGURES)/fault/.solved: $(filter-out %_figures.py,$(wildcard demos/spe10*.py)) $(SOLVER) \
		$(FIGURES)/fault/.rock | needs-runtime
	$(RUN) demos/spe10.py --inside --only solve --output $(@D) $(SIZE) $(ROCK)
	@touch $@

$(FIGURES)/fault/.drawn: $(FIGURES)/fault/.solved demos/spe10_figures.py | needs-runtime
	$(RUN) demos/spe10.py --only draw --output $(@D)
	@touch $@

# This file changes when the choice of rock does, or its contents.
$(FIGURES)/spe10/.solved: $(FIGURES)/spe10/.rock
$(FIGURES)/spe10/.rock $(FIGURES)/fault/.rock: FORCE
	@mkdir -p $(@D)
	@$(if $(PERMEABILITY),cksum <"$$PERMEABILITY",echo synthetic) >$@.new
	@if cmp -s $@.new $@; then rm $@.new; else mv $@.new $@; fi

needs-%: $(FIREDRAKE) FORCE
	@$(RUN) scripts/require.py $(filter-out runtime,$*)

firedrake:
	@test -e "$(ENVIRONMENT)/stamps/check" || scripts/install-firedrake.sh "$(ENVIRONMENT)"
	@test -d .venv -a ! -L .venv || ln -sfn "$(ENVIRONMENT)" .venv
	@$(RUN) scripts/require.py --link
