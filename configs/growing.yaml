# The graph grows from 74 to 114 stations during training, four of them with real gaps.
# Errors on different graphs do not compare, so the last checkpoint is kept, not the best.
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
  objective: holdout
  lr: 0.003
data:
  class_path: torch_nrlrg.lightning.WeatherDataModule
  init_args:
    num_inputs: 30
    complete_only: false
    num_nodes: 74
trainer:
  max_epochs: 80
  log_every_n_steps: 1
  default_root_dir: outputs/growing
  callbacks:
    - class_path: torch_nrlrg.lightning.GrowGraph
      init_args:
        schedule: {20: 94, 40: 114}  # epoch: nodes
    - class_path: ModelCheckpoint
      init_args: {filename: last}
