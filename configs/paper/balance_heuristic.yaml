# The balance heuristic against Rao-Blackwell, at equal cost.
format_version: 1
log_target: torchmis.problems.running_example.log_target
log_z: 0
proposal:
  class_path: torchmis.problems.running_example.proposal
  init_args: {mean: 0.5, concentration: 2}
panels:
  K = 3: {num_components: 3}
  K = 300: {num_components: 300}
  K = 30,000: {num_components: 30000}
  K = 30,000, m = 0.35, s = 20: {num_components: 30000, mean: 0.35, concentration: 20}
estimators:
  BH: BalanceHeuristic
  RB: RaoBlackwell
num_samples: 500
replicates: 150
equal_cost: true
seed: 0
