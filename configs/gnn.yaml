# A GNN reads the graph of the 30 input stations; the head has the graph of the other 110.
seed_everything: 0
model:
  backbone:
    class_path: torch_nrlrg.backbones.GNN
    init_args:
      in_features: 1
      out_features: 32
      length_scale: 8.0  # degrees
  head:
    class_path: torch_nrlrg.NRLRGHead
    init_args:
      in_features: 32
      alpha: 1.0
      beta: 0.01
      bias: true
  objective: loo
  lr: 0.01
data:
  class_path: torch_nrlrg.lightning.WeatherDataModule
  init_args:
    num_inputs: 30
    snapshots: true
trainer:
  max_epochs: 100
  log_every_n_steps: 1
  default_root_dir: outputs/gnn
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val_rmse, patience: 30}
    - class_path: ModelCheckpoint
      init_args: {monitor: val_rmse, filename: best}
