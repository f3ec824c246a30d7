// The model of benchmarks.real.volatility_model, for TMB.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(returns);
  PARAMETER(level);
  PARAMETER(log_rate);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(x);
  Type rate = exp(log_rate), sigma = exp(log_sigma), gain = exp(-rate);
  Type spread = sigma / sqrt(2 * rate), kick = spread * sqrt(1 - gain * gain);
  Type loss = -dnorm(x(0), Type(0), spread, true);
  for (int t = 1; t < x.size(); t++) loss -= dnorm(x(t), gain * x(t - 1), kick, true);
  for (int t = 0; t < x.size(); t++)
    loss -= dnorm(returns(t), Type(0), exp((level + x(t)) / 2), true);
  ADREPORT(sigma);
  return loss;
}
