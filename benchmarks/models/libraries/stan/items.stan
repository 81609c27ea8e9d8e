// Item response, with a slope and a hardness for each item.
data {
  int rows_, columns_;
  array[rows_, columns_] int y;
}
parameters {
  real<lower=0> skill_sd, slope_sd, hardness_sd;
  real level;
  vector[columns_] skill;
  vector[rows_] log_slope;
  vector[rows_] hardness;
}
model {
  skill_sd ~ cauchy(0, 2);
  slope_sd ~ cauchy(0, 2);
  hardness_sd ~ cauchy(0, 2);
  level ~ normal(0, 5);
  skill ~ normal(0, skill_sd);
  log_slope ~ normal(0, slope_sd);
  hardness ~ normal(level, hardness_sd);
  for (i in 1:rows_) y[i] ~ bernoulli_logit(exp(log_slope[i]) * (skill - hardness[i]));
}
