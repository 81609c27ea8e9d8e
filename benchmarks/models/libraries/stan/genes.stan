// Logistic regression under the regularised horseshoe.
data {
  int rows_, columns_;
  matrix[rows_, columns_] x;
  array[rows_] int y;
}
parameters {
  real level;
  real<lower=0> tau, slab;
  vector<lower=0>[columns_] lambda;
  vector[columns_] z;
}
model {
  level ~ normal(0, 5);
  tau ~ cauchy(0, 0.02);
  slab ~ inv_gamma(2, 2);
  lambda ~ cauchy(0, 1);
  z ~ std_normal();
  y ~ bernoulli_logit(level + x * (z ./ sqrt(inv_square(tau * lambda) + 1 / (4 * slab))));
}
