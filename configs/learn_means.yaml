# Move a misplaced pool onto its target. Run it with: torchmis tune --config FILE
format_version: 1
log_target: torchmis.problems.running_example.log_target
proposal:
  class_path: torchmis.problems.learning.misplaced_pool
  init_args: {num_components: 30000, mean: 0.2}
estimator: BalanceHeuristic
num_samples: 100
replicates: 16
max_steps: 300
seed: 0
