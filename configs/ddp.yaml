# Two processes share each batch, and solve on the whole of it.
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
  objective: loo
  lr: 0.01
  weight_decay: 10.0
data:
  class_path: torch_nrlrg.lightning.WeatherDataModule
  init_args:
    num_inputs: 30
trainer:
  accelerator: cpu  # any machine can run two processes; leave this out if you have two GPUs
  strategy: ddp
  devices: 2
  max_epochs: 300
  log_every_n_steps: 1
  default_root_dir: outputs/ddp
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val_rmse, patience: 30}
    - class_path: ModelCheckpoint
      init_args: {monitor: val_rmse, filename: best}
