# Settings of every command. docs/settings.md explains them all.
seed: 0
device: cpu
precision: single  # or double
backend: auto  # or torch, compiled
output_dir: null  # null: a new folder in runs/
overwrite: false

hydra:
  run:
    dir: .
  sweep:
    dir: runs/multirun-${now:%Y%m%d-%H%M%S-%f}
  output_subdir: null
  help:
    template: |
      ${hydra.help.header}
      Change a setting with name=value, as in system.num_users=4. Pick a group's option with
      group=option, or your own file with group=file.yaml. Sweep with --multirun name=a,b.

      == Groups ==
      $APP_CONFIG_GROUPS
      == Settings ==
      $CONFIG
