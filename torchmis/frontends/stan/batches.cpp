// A Stan model's density and values at a batch of points, for program.py. model.hpp is stanc's.
#include "model.hpp"

#include <stan/io/json/json_data.hpp>
#include <stan/services/util/create_rng.hpp>

#define EXPORTED extern "C" __attribute__((visibility("default")))

namespace {

using Row = Eigen::Map<Eigen::VectorXd>;
std::string text;  // the latest message or list of names; Python calls one function at a time

}  // namespace

EXPORTED const char *latest_text() { return text.c_str(); }

// Null if the data do not suit the program.
EXPORTED stan_model *create(const char *json) {
  try {
    std::istringstream stream(json);
    stan::json::json_data data(stream);
    return new stan_model(data, 0, nullptr);
  } catch (const std::exception &error) {
    text = error.what();
    return nullptr;
  }
}

EXPORTED void destroy(stan_model *model) { delete model; }

// Of the coordinates (0), the parameters (1), or those and all that is derived from them (2).
EXPORTED const char *names(const stan_model *model, int which) {
  std::vector<std::string> found;
  if (which) model->constrained_param_names(found, which > 1, which > 1);
  else model->unconstrained_param_names(found, false, false);
  text.clear();
  for (const auto &name : found) text += name + " ";
  return text.c_str();
}

// With the Jacobian and every constant. A rejection is -inf, and any other error returns 1.
EXPORTED int log_density(const stan_model *model, size_t count, double *points, double *values,
                         double *slopes) {
  const size_t dim = model->num_params_r();
  const auto density = [model](auto x) { return model->log_prob<false, true>(x, nullptr); };
  Eigen::VectorXd x, slope;
  for (size_t row = 0; row < count; row++) {
    try {
      x = Row(points + row * dim, dim);
      if (slopes) {
        stan::math::gradient(density, x, values[row], slope);
        Row(slopes + row * dim, dim) = slope;
      } else {
        values[row] = density(x);
      }
    } catch (const std::domain_error &error) {
      text = error.what();
      values[row] = stan::math::NEGATIVE_INFTY;
    } catch (const std::exception &error) {
      text = error.what();
      return 1;
    }
  }
  return 0;
}

// The values that `names` lists. Those after an error stay NaN.
EXPORTED void constrain(const stan_model *model, size_t count, double *points, int derived,
                        unsigned seed, double *values) {
  const size_t dim = model->num_params_r();
  auto generator = stan::services::util::create_rng(seed, 1);
  Eigen::VectorXd x, found;
  for (size_t row = 0; row < count; row++) {
    x = Row(points + row * dim, dim);
    try {
      model->write_array(generator, x, found, derived, derived, nullptr);
    } catch (const std::exception &error) {
      text = error.what();
    }
    Row(values + row * found.size(), found.size()) = found;
  }
}

// The inverse, from the parameters alone. A row that breaks a constraint stays as it was.
EXPORTED void unconstrain(const stan_model *model, size_t count, size_t width, double *values,
                          double *points) {
  Eigen::VectorXd given, x;
  for (size_t row = 0; row < count; row++) {
    given = Row(values + row * width, width);
    try {
      model->unconstrain_array(given, x, nullptr);
      Row(points + row * x.size(), x.size()) = x;
    } catch (const std::exception &error) {
      text = error.what();
    }
  }
}
