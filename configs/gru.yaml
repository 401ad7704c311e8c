# A GRU forecasts the next day from the last seven. Alpha and beta are learned.
seed_everything: 0
model:
  backbone:
    class_path: torch_nrlrg.backbones.GRU
    init_args:
      in_features: 30
      out_features: 32
      hidden: 32
  head:
    class_path: torch_nrlrg.NRLRGHead
    init_args:
      in_features: 32
      alpha: 1.0
      beta: 0.01
      bias: true
  objective: loo
  learn_penalties: true
  lr: 0.003
data:
  class_path: torch_nrlrg.lightning.WeatherDataModule
  init_args:
    num_inputs: 30
    window: 7
    horizon: 1
trainer:
  max_epochs: 300
  log_every_n_steps: 1
  default_root_dir: outputs/gru
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val_rmse, patience: 30}
    - class_path: ModelCheckpoint
      init_args: {monitor: val_rmse, filename: best}
