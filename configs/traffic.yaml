# Forecasts 15 minutes of speed at 207 sensors from the last hour, with features per node.
# The Los-loop files are downloaded into data/traffic if they are missing.
seed_everything: 0
model:
  backbone:
    class_path: torch_nrlrg.backbones.WindowGNN
    init_args:
      in_features: 3  # the speed, and the time of day as sine and cosine
      out_features: 48
      window: 12
      neighbours: 12  # each gets two of the features
  head:
    class_path: torch_nrlrg.NRLRGHead
    init_args:
      in_features: 48
      alpha: 0.01
      beta: 0.5
      bias: true
      per_node: true
      pooling: 2.0
  objective: joint
  lr: 0.01
data:
  class_path: torch_nrlrg.lightning.TrafficDataModule
  init_args:
    root: data
    window: 12
    horizon: 3
trainer:
  max_epochs: 12
  check_val_every_n_epoch: 2
  log_every_n_steps: 10
  default_root_dir: outputs/traffic
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {monitor: val_rmse, filename: best}
