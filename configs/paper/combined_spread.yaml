# The supplement: combined.yaml on a spread pool.
format_version: 1
log_target: torchmis.problems.running_example.log_target
log_z: 0
proposal:
  class_path: torchmis.problems.running_example.proposal
  init_args: {mean: 0.5, concentration: 2}
panels:
  K = 30: {num_components: 30}
  K = 300: {num_components: 300}
  K = 500: {num_components: 500}
estimators:
  BH: BalanceHeuristic
  RB: RaoBlackwell
  Combined: Combined
num_samples: 500
replicates: 150
equal_cost: true
k_eff: true
seed: 0
