defaults:
  - common
  - system: paper
  - objective: paper
  - hardware: lorentzian
  - feed: ideal
  - errors: none
  - substrate: duroid5880
  - channels: near_field
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

figures: null  # null: all; or some, as in [5,10,complexity]
quick: false
launcher: joblib  # or slurm; or local, submitit's stand-in for a cluster
jobs: null  # how many run at once; null: one for each core
slurm:  # any of submitit's parameters
  timeout_min: 60
  slurm_partition: null

hydra:
  help:
    header: |
      Make the paper's figures and the table of its claims in output_dir.
      The same command again resumes, and replots what is finished.
