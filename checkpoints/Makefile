# How each shipped checkpoint was trained. From the project's root, with its environment made:
#   make -C checkpoints --always-make unfolded.pt
# A name is a model, then the hardware unless Lorentzian, then _rate for the rate utility.
NAMES := $(basename $(wildcard *.pt))

has = $(findstring $(1),$*)
BASELINE = $(or $(call has,gnn),$(call has,unfolded_wmmse))
MODEL = model=$(or $(call has,gauss_newton),$(subst constant,classical,$(firstword $(subst _, ,$*))))
BACK_PROPAGATED = $(if $(call has,gauss_newton),training.updates=1200 training.validate_every=1200, \
	training.updates=400)
STRUCTURED = model.num_layers=40 model.num_starts=4 model.retries=8 model.finishing_layers=16 \
	model.courses=true training.updates=700 training.validate_every=700
OF_A_BASELINE = model=$(BASELINE) $(if $(call has,_digital),experiment=miso,objective.utility=rate)
SETTINGS = $(strip $(if $(BASELINE),$(OF_A_BASELINE),$(MODEL) \
	$(if $(call has,_flat),hardware=flat) \
	$(if $(call has,_varactor),hardware=varactor) \
	$(if $(call has,_digital),hardware=digital) \
	$(if $(call has,_rate),objective.utility=rate) \
	$(if $(call has,structured),$(STRUCTURED),$(BACK_PROPAGATED)) \
	$(if $(call has,_raw),model.normalise=false) \
	$(if $(call has,_normalised),model.normalise=true) \
	$(if $(call has,constant),model.normalise=true model.iterations=20)))

all: $(NAMES:=.pt)

%.pt:
	cd .. && OMP_NUM_THREADS=1 .venv/bin/python train.py $(SETTINGS) output_dir=runs/shipped/$* overwrite=true
	cp ../runs/shipped/$*/best.pt $@
