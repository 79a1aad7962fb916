defaults:
  - common
  - system: paper
  - objective: paper
  - hardware: lorentzian
  - feed: ideal
  - errors: none
  - pilots: none
  - radar: paper
  - substrate: duroid5880
  - channels: near_field
  - model: unfolded
  - _self_
  - optional training: ${model}
  - task: null
  - architecture: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

training:
  updates: 175
  batch_size: 32
  learning_rate: 0.05
  feedback: 0.5  # the share of the gradient that flows back through each layer's direction
  validate_every: 25
  scenarios: null  # fixed or varied; null: varied for structured on generated channels
  loss: last  # or all_layers, or your own module.function
  power_db: null  # [low, high]: each batch has a power from this range
  power_dbm: null  # the same, under a link budget
  seed: null  # of the first weights and the batches; null: seed
task: null  # a problem of the benchmark
own_code: []  # the modules that a file may import

hydra:
  help:
    header: |
      Train a network: one of ours, or your own with model.kind=module.Class. Writes best.pt,
      last.pt and TensorBoard events to output_dir. The same command resumes an interrupted run.
