# The paper's random map. It has nothing to train, so one epoch fits the head.
seed_everything: 0
model:
  backbone:
    class_path: torch_nrlrg.backbones.RandomSigmoid
    init_args:
      in_features: 30
      out_features: 256
      seed: 0
  head:
    class_path: torch_nrlrg.NRLRGHead
    init_args:
      in_features: 256
      alpha: 1.0
      beta: 0.01
      bias: true
data:
  class_path: torch_nrlrg.lightning.WeatherDataModule
  init_args:
    num_inputs: 30
trainer:
  max_epochs: 1
  log_every_n_steps: 1
  default_root_dir: outputs/random_sigmoid
