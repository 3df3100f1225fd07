// The horse mackerel base case for TMB: the same equations as jjm/models/aspm/, without MSY.
#include <TMB.hpp>

template <class Type> Type larger(Type a, Type b) { return CppAD::CondExpGt(a, b, a, b); }
template <class Type> Type smaller(Type a, Type b) { return CppAD::CondExpLt(a, b, a, b); }

template <class Type> Type objective_function<Type>::operator()() {
  DATA_MATRIX(landings);  // fleets x years
  DATA_VECTOR(weight); DATA_VECTOR(fecundity); DATA_VECTOR(midyear_weight);
  DATA_VECTOR(lengths); DATA_VECTOR(weight_at_length);
  DATA_MATRIX(key); DATA_MATRIX(selected); DATA_MATRIX(averaged); DATA_MATRIX(at_age);
  DATA_IMATRIX(of_year); DATA_IVECTOR(deviation_year);
  DATA_VECTOR(index); DATA_VECTOR(index_variance);  // rows of autumn (0), spring (1) and CPUE (2)
  DATA_IVECTOR(index_source); DATA_IVECTOR(index_year); DATA_IVECTOR(follows);
  DATA_MATRIX(proportions); DATA_MATRIX(bin_key); DATA_VECTOR(length_weight);
  DATA_IVECTOR(length_source); DATA_IVECTOR(length_year); DATA_IVECTOR(length_fleet);
  DATA_SCALAR(M); DATA_SCALAR(h); DATA_SCALAR(sigma_r); DATA_SCALAR(q_autumn);
  DATA_SCALAR(sigma_floor); DATA_SCALAR(limit); DATA_SCALAR(penalty);
  PARAMETER(log_b0); PARAMETER(log_q_spring);
  PARAMETER_VECTOR(sigma_add); PARAMETER_VECTOR(centre); PARAMETER_VECTOR(width); PARAMETER_VECTOR(deviation);

  int fleets = landings.rows(), years = landings.cols(), ages = weight.size(), curves = centre.size();
  matrix<Type> selectivity(curves + at_age.rows(), ages), mass(curves + at_age.rows(), ages);
  for (int b = 0; b < curves; b++) {
    vector<Type> z = (lengths - centre(b)) / width(b);
    vector<Type> curve = exp(Type(-0.5) * z * z) * vector<Type>(selected.row(b));
    curve /= (curve * vector<Type>(averaged.row(b))).sum();
    selectivity.row(b) = curve.matrix().transpose() * key;
    mass.row(b) = (curve * weight_at_length).matrix().transpose() * key;
  }
  for (int b = 0; b < at_age.rows(); b++)
    for (int a = 0; a < ages; a++) {
      selectivity(curves + b, a) = at_age(b, a);
      mass(curves + b, a) = at_age(b, a) * midyear_weight(a);
    }

  Type b0 = exp(log_b0), half = exp(-M / 2), ceiling = 1 - (1 - limit) / 5;
  vector<Type> n(ages), zeta(years), ssb(years), biomass(years), recruitment(years), f(years);
  for (int a = 0; a < ages; a++) n(a) = exp(-M * Type(a));
  n(ages - 1) /= 1 - exp(-M);
  Type r0 = b0 / (n * fecundity).sum();
  n *= r0;
  zeta.setZero();
  for (int i = 0; i < deviation.size(); i++) zeta(deviation_year(i)) = deviation(i);
  Type nll = (deviation * deviation).sum() / (2 * sigma_r * sigma_r);

  matrix<Type> numbers(years, ages), exploitable(years, fleets);
  for (int y = 0; y < years; y++) {
    ssb(y) = (n * fecundity).sum();
    n(0) = recruitment(y) = 4 * h * r0 * ssb(y) / (b0 * (1 - h) + (5 * h - 1) * ssb(y)) * exp(zeta(y));
    numbers.row(y) = n;
    biomass(y) = (n * weight).sum();
    f(y) = landings.col(y).sum() / ((n * midyear_weight).sum() * half);
    vector<Type> share(ages), left(ages);
    share.setZero();
    for (int k = 0; k < fleets; k++) {
      exploitable(y, k) = (vector<Type>(mass.row(of_year(y, k))) * n).sum() * half;
      share += landings(k, y) / exploitable(y, k) * vector<Type>(selectivity.row(of_year(y, k)));
    }
    Type demand = 0;
    for (int a = 0; a < ages; a++) {
      demand = larger(demand, share(a));
      left(a) = n(a) * (1 - smaller(share(a), ceiling)) * half * half;
    }
    Type excess = larger(smaller(demand, Type(1)) + log(larger(demand, Type(1))) - limit, Type(0));
    nll += penalty * excess * excess;
    for (int a = 1; a < ages; a++) n(a) = left(a - 1);
    n(ages - 1) += left(ages - 1);
  }

  Type count = 0, total = 0, squares = 0;
  for (int i = 0; i < index.size(); i++) {
    int s = index_source(i);
    Type gap = log(index(i) / exploitable(index_year(i), follows(s)));
    if (s == 2) {
      count += 1; total += gap; squares += gap * gap;
    } else {
      Type variance = index_variance(i) + sigma_add(s) * sigma_add(s);
      gap -= s == 0 ? log(q_autumn) : log_q_spring;
      nll += (log(variance) + gap * gap / variance) / 2;
    }
  }
  squares -= total * total / count;
  Type variance = larger(squares / count, sigma_floor * sigma_floor);
  nll += (count * log(variance) + squares / variance) / 2;

  vector<Type> cells(length_source.maxCoeff() + 1), misfit(cells.size());
  cells.setZero(); misfit.setZero();
  for (int i = 0; i < proportions.rows(); i++) {
    int y = length_year(i);
    matrix<Type> caught = selectivity.row(of_year(y, length_fleet(i))).cwiseProduct(numbers.row(y));
    vector<Type> binned = (caught * bin_key).transpose();
    vector<Type> gap = sqrt(vector<Type>(proportions.row(i))) - sqrt(vector<Type>(binned / binned.sum()));
    cells(length_source(i)) += length_weight(i) * Type(gap.size());
    misfit(length_source(i)) += length_weight(i) * (gap * gap).sum();
  }
  nll += (cells * (log(vector<Type>(misfit / cells)) + Type(1))).sum() / 2;

  vector<Type> depletion = ssb / b0;
  ADREPORT(ssb); ADREPORT(biomass); ADREPORT(recruitment); ADREPORT(f); ADREPORT(depletion);
  return nll;
}
