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
  - solvers: [structured, gauss_newton, unfolded, classical, line_search, mrt, zf]
  - _self_
  - task: null
  - architecture: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null  # replaces the shipped model of its kind, and brings its scenario; or a sweep's folder
task: null  # a problem of the benchmark
own_code: []  # the modules that a checkpoint may import
bound: false  # true: also prove how high any design's objective can be
throughput: false  # true: also report what 5G's schemes deliver; it needs the extra sionna
describe: false  # true: list a channel file and show how it is read, without solving
export_channels: false  # true: only write the training, validation and test channels
export_mat: false
export_c: false  # true, or a target such as aarch64-linux-gnu
export_csv: false  # true: also write each element's setting, for a controller
consumption:  # with system.power_dbm; null: the usual value for the hardware
  efficiency: null
  chain_w: null
  element_w: null
  fixed_w: null
plot:  # of a sweep
  x: null  # null: the first swept setting; or a figure, such as radar_snr
  y: objective  # a column of sweep.csv, or a list of them
  curves: null  # a swept setting whose values share a panel
metrics: []  # your own, as module.function
table:
  columns: null  # the figures to show; null: those that the problem makes relevant
pictures:
  solver: null  # whose beams are drawn; null: the best one's
  enabled: true
  realisation: 0

hydra:
  help:
    header: |
      Run solvers on the same channels, print a table, and write designs, results and pictures
      to output_dir. Choose them with solvers=[structured,unfolded,mine/best.pt].
