# An MLP under a head on a kriging graph. Its checkpoint takes new stations by position and height.
seed_everything: 0
model:
  backbone:
    class_path: torch_nrlrg.backbones.MLP
    init_args: {in_features: 30, out_features: 32}
  head:
    class_path: torch_nrlrg.NRLRGHead
    init_args: {in_features: 32, bias: true}
  objective: holdout
  learn_penalties: true
  lr: 0.01
  weight_decay: 10.0
data:
  class_path: torch_nrlrg.lightning.WeatherDataModule
  init_args:
    num_inputs: 30
    kriging: true
trainer:
  max_epochs: 100
  log_every_n_steps: 1
  default_root_dir: outputs/kriging
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val_rmse, patience: 20}
    - class_path: ModelCheckpoint
      init_args: {monitor: val_rmse, filename: best}
