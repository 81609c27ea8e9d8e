# The eight schools, whose log Z is -31.311. Run it with: torchmis evidence --config FILE
format_version: 1
log_likelihood: torchmis.problems.bayesian.eight_schools_log_likelihood
prior:
  mu: {class_path: torch.distributions.Normal, init_args: {loc: 0, scale: 5}}
  tau: {class_path: torch.distributions.HalfCauchy, init_args: {scale: 5}}
  z:
    class_path: torch.distributions.Normal
    init_args: {loc: [0, 0, 0, 0, 0, 0, 0, 0], scale: 1}
tolerance: 0.01
seed: 0
