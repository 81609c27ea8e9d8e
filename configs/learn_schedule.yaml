# Learn 16 temperatures from a wide normal to a narrow one. Run it with: torchmis tune --config FILE
format_version: 1
log_target: torchmis.problems.learning.narrow_log_target
proposal: torchmis.problems.learning.wide_proposal
estimator:
  class_path: ModifiedAIS
  init_args:
    schedule: {class_path: LearnedSchedule, init_args: {steps: 16}}
    move: {class_path: MALA, init_args: {steps: 3}}
num_samples: 100
replicates: 16
max_steps: 100
seed: 0
