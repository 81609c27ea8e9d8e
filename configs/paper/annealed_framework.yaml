# Appendix 3: GF2 under modified annealing. The paper's text does not give its three T.
format_version: 1
log_target: torchmis.problems.running_example.log_target
log_z: 0
proposal:
  class_path: torchmis.problems.running_example.proposal
  init_args: {mean: 0.3}
panels:
  K = 3,000, s = inf: {num_components: 3000, concentration: .inf}
  K = 30,000, s = inf: {num_components: 30000, concentration: .inf}
  K = 3,000,000, s = inf: {num_components: 3000000, concentration: .inf}
  K = 3,000, s = 20: {num_components: 3000, concentration: 20}
  K = 30,000, s = 20: {num_components: 30000, concentration: 20}
  K = 3,000,000, s = 20: {num_components: 3000000, concentration: 20}
estimators:
  BH: BalanceHeuristic
  T = 3:
    class_path: ModifiedAIS
    init_args:
      weighting: GF2
      schedule: 3
      path: semi-geometric
      move: {class_path: RandomWalk, init_args: {steps: 10, step_size: 2}}
  T = 6:
    class_path: ModifiedAIS
    init_args:
      weighting: GF2
      schedule: 6
      path: semi-geometric
      move: {class_path: RandomWalk, init_args: {steps: 10, step_size: 2}}
  T = 21:
    class_path: ModifiedAIS
    init_args:
      weighting: GF2
      schedule: 21
      path: semi-geometric
      move: {class_path: RandomWalk, init_args: {steps: 10, step_size: 2}}
num_samples: 500
replicates: 50
seed: 0
