# The paper's running example, whose log Z is 0. Run it with: torchmis estimate --config FILE
format_version: 1
log_target: torchmis.problems.running_example.log_target
proposal:
  class_path: torchmis.problems.running_example.proposal
  init_args:
    num_components: 30000
    mean: 0.5
    concentration: 2
estimator: BalanceHeuristic
num_samples: 500
replicates: 128
seed: 0
