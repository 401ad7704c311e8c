# An MLP predicts 110 stations from 30 others, trained against the LRG cost.
seed_everything: 0
model:
  backbone:
    class_path: torch_nrlrg.backbones.MLP
    init_args:
      in_features: 30
      out_features: 32
      hidden: [128]
  head:
    class_path: torch_nrlrg.NRLRGHead
    init_args:
      in_features: 32
      alpha: 1.0
      beta: 0.01
      bias: true
      bias_beta: 0.0001
  objective: cost
  lr: 0.01
  weight_decay: 10.0
data:
  class_path: torch_nrlrg.lightning.WeatherDataModule
  init_args:
    num_inputs: 30
trainer:
  max_epochs: 300
  log_every_n_steps: 1
  default_root_dir: outputs/mlp
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val_rmse, patience: 30}
    - class_path: ModelCheckpoint
      init_args: {monitor: val_rmse, filename: best}
