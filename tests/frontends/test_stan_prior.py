"""Which statements of a Stan program count as its likelihood. No program is built."""

import re

import pytest

from torchmis.frontends.stan.build import Source

pytest.importorskip("httpstan")

HEAD = """
functions {
  real own_lpdf(vector y, real m) { return -dot_self(y - m); }
  real part(vector y, real m) { return -dot_self(y - m); }
  void prior_lp(real m) { m ~ normal(0, 1); }
}
data { int N; vector[N] y, x; array[N] int k, g; real U, a; }  // y ~ normal(0, 1);
transformed data { vector[N] z = (y - mean(y)) / sd(y); }
parameters { real mu; real<lower=0> s; vector[N] b; %s }
model { mu ~ normal(a, 1); s ~ normal(0, 1); b ~ normal(mu, s);
%s
}
"""


def parted(tmp_path, model, parameters=""):
    (path := tmp_path / "model.stan").write_text(HEAD % (parameters, model))
    split = Source.of(path).split
    assert split.text.count("\n") == path.read_text().count("\n")
    return split, re.findall(r"if \(torchmis_likelihood\) ([^;]*);", split.text)


@pytest.mark.parametrize(
    ("model", "likelihood"),
    [
        ("y ~ normal(b[g], s) T[0, ];", ["y ~ normal(b[g], s) T[0, ]"]),
        (
            "for (n in 1:N) if (k[n]) z[n] ~ normal(mu, s); else b[n] ~ cauchy(0, 1);",
            ["z[n] ~ normal(mu, s)"],
        ),
        (
            "log(y) ~ normal(mu, s); target += -log(y);",
            ["log(y) ~ normal(mu, s)", "target += -log(y)"],
        ),
        ("y ~ own(mu); prior_lp(mu);", ["y ~ own(mu)"]),
        ("target += part(y, mu);", ["target += part(y, mu)"]),
        ("target += -dot_self(b[g] - b[k]); sum(b) ~ normal(0, 0.001 * N);", []),
        ("target += normal_lpdf(s | 0, 1) - normal_lccdf(0 | 0, 1);", []),
        (
            "target += normal_lpdf(mu | 0, 1) +\n normal_lpdf(y | b .* x, 1e-1);",
            ["target += +normal_lpdf(y|b.*x,1e-1)"],
        ),
        (
            "y ~ normal(mu, s); target += N * normal_lccdf(U | mu, s);",
            ["y ~ normal(mu, s)", "target += N * normal_lccdf(U | mu, s)"],
        ),
        (
            "for (n in 1:N) { vector[2] p = [0, 0]'; for (j in 1:2) p[j] += "
            "normal_lpdf(y[n] | j * mu, s); target += log_sum_exp(p); }",
            ["target += log_sum_exp(p)"],
        ),
        (
            "for (n in 1:N) if (k[n] == 0) target += log_inv_logit(mu); else k[n] ~ poisson(s);",
            ["target += log_inv_logit(mu)", "k[n] ~ poisson(s)"],
        ),
        (
            "vector[N] e = y; for (t in 2:N) e[t] = y[t] - mu * e[t - 1]; e ~ normal(0, s);",
            ["e ~ normal(0, s)"],
        ),
        ("for (value in y) value ~ normal(mu, s);", ["value ~ normal(mu, s)"]),
    ],
)
def test_the_likelihood_is_found(model, likelihood, tmp_path):
    split, switched = parted(tmp_path, model)
    assert switched == likelihood
    assert split[1:] == (None, None, None)


@pytest.mark.parametrize(
    ("model", "parameters", "doubt"),
    [
        ("append_row(y, b) ~ normal(mu, s);", "", "unclear"),
        (
            "real t = normal_lpdf(mu | 0, 1); t += normal_lpdf(y | mu, 1); target += t;",
            "",
            "unclear",
        ),
        ("for (n in 1:N) { target += -square(y[n] - mu); target += -log(s); }", "", "loose"),
        ("target += (a - 1) * log(p) + sum(k) * log(p);", "real<lower=0, upper=5> p;", "loose"),
        ("y ~ normal(mu, s); c ~ normal(mu, s);", "vector<lower=U>[2] c;", "bound"),
        (
            "t ~ pareto(1, 2); y ~ uniform(0, t);",
            "real<lower=max(z)> t; real<lower=max(y)> u;",
            "bound",
        ),
    ],
)
def test_what_cannot_be_settled_is_named(model, parameters, doubt, tmp_path):
    assert getattr(parted(tmp_path, model, parameters)[0], doubt)


def test_a_program_with_no_data_and_an_include_beside_a_comma(tmp_path):
    (folder := tmp_path / "Smith, J").mkdir()
    (folder / "prior.stan").write_text("x ~ normal(0, 1);")
    (folder / "m.stan").write_text(
        "parameters { real x; } model {\n#include prior.stan\n1 ~ normal(x, 1); }"
    )
    assert Source.of(folder / "m.stan").split.text.count("if (torchmis_likelihood)") == 1
