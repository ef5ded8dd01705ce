# The base of every command. docs/command-line.md lists the keys.
defaults:
  - _self_
  - study: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# Empty, so that no axis outlives the study that set it.
grid: {}

hydra:
  output_subdir: null
  job:
    chdir: false
  sweep:
    dir: results/multirun/${now:%Y-%m-%d_%H-%M-%S}
    subdir: .
