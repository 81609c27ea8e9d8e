# The supplement: combined.yaml with N = 3,000.
format_version: 1
log_target: torchmis.problems.running_example.log_target
log_z: 0
proposal:
  class_path: torchmis.problems.running_example.proposal
  init_args: {mean: 0.5, concentration: .inf}
panels:
  K = 500: {num_components: 500}
  K = 3,000: {num_components: 3000}
  K = 30,000: {num_components: 30000}
estimators:
  BH: BalanceHeuristic
  RB: RaoBlackwell
  Combined: Combined
num_samples: 3000
replicates: 150
equal_cost: true
k_eff: true
seed: 0
