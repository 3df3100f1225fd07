// The state-space Schaefer model of jjm's "production" kind, for comparing with TMB.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(removals);
  DATA_VECTOR(cpue);  // at the start of each year of catch
  PARAMETER(log_b0);
  PARAMETER(log_r);
  PARAMETER(log_q);
  PARAMETER(log_sigma);
  PARAMETER(log_sigma_process);
  PARAMETER_VECTOR(log_biomass);  // from the second year to the one after the last catch

  Type b0 = exp(log_b0), r = exp(log_r), nll = 0, log_now = log_b0;
  for (int year = 0; year < removals.size(); year++) {
    // jjm's index likelihood leaves out its constant.
    Type residual = (log(cpue(year)) - log_q - log_now) / exp(log_sigma);
    nll += log_sigma + residual * residual / 2;
    Type now = exp(log_now);
    Type expected = now + r * now * (1 - now / b0) - removals(year);
    nll -= dnorm(log_biomass(year), log(expected), exp(log_sigma_process), true);
    log_now = log_biomass(year);
  }
  Type msy = r * b0 / 4, current_depletion = exp(log_now) / b0;
  ADREPORT(msy);
  ADREPORT(current_depletion);
  return nll;
}
