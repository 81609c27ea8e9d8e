# The optimal law for the label against the uniform one, at equal cost.
format_version: 1
log_target: torchmis.problems.running_example.log_target
log_z: 0
proposal:
  class_path: torchmis.problems.running_example.proposal
  init_args: {mean: 0.5, concentration: 2}
panels:
  K = 3: {num_components: 3}
  K = 300: {num_components: 300}
estimators:
  optimal: {class_path: AuxiliaryLabel, init_args: {beta: optimal}}
  uniform: {class_path: AuxiliaryLabel, init_args: {beta: uniform}}
num_samples: 500
replicates: 150
equal_cost: true
seed: 0
