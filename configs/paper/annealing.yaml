# Standard and modified annealing on the geometric path, with T = 21.
format_version: 1
log_target: torchmis.problems.running_example.log_target
log_z: 0
proposal:
  class_path: torchmis.problems.running_example.proposal
  init_args: {num_components: 30000}
panels:
  m = 0.5, s = 2: {mean: 0.5, concentration: 2}
  m = 0.2, s = 20: {mean: 0.2, concentration: 20}
  m = 0.2, s = inf: {mean: 0.2, concentration: .inf}
estimators:
  BH: BalanceHeuristic
  joint move:
    class_path: StandardAIS
    init_args:
      path: geometric
      move: {class_path: RandomWalk, init_args: {steps: 10, step_size: 0.1505}} # 2.38 sqrt(2 / N)
  Gibbs:
    class_path: StandardAIS
    init_args:
      path: geometric
      move: {class_path: CollapsedGibbs, init_args: {steps: 10}}
  modified:
    class_path: ModifiedAIS
    init_args:
      path: geometric
      move: {class_path: RandomWalk, init_args: {steps: 10, step_size: 2}}
num_samples: 500
replicates: 80
seed: 0
