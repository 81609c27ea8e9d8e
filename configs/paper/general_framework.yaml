# GF1 and GF2 against the combined estimator.
format_version: 1
log_target: torchmis.problems.running_example.log_target
log_z: 0
proposal:
  class_path: torchmis.problems.running_example.proposal
  init_args: {mean: 0.5}
panels:
  K = 3,000, s = inf: {num_components: 3000, concentration: .inf}
  K = 30,000, s = inf: {num_components: 30000, concentration: .inf}
  K = 3,000,000, s = inf: {num_components: 3000000, concentration: .inf}
  K = 3,000, s = 20: {num_components: 3000, concentration: 20}
  K = 30,000, s = 20: {num_components: 30000, concentration: 20}
  K = 3,000,000, s = 20: {num_components: 3000000, concentration: 20}
estimators:
  BH: BalanceHeuristic
  Combined: Combined
  GF1: GF1
  GF2: GF2
num_samples: 500
replicates: 150
seed: 0
