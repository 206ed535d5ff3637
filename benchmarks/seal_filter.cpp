// A plain bootstrap filter for the grey seal model, with exact samplers and OpenMP: a stand-in for compiled tools.
#include <omp.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <random>
#include <vector>

namespace {

constexpr int REGIONS = 4, AGES = 7;

struct Seals {
  int n[REGIONS][AGES];
};

struct Parameters {
  double step, shift, shape, scale, phi_pmax, phi_a, alpha, rho, psi, omega, chi[REGIONS];

  double female_pup_survival(double pups, int region) const {
    double excess = 0.5 * alpha * phi_pmax * std::pow(phi_a, 5) / (1 - phi_a) - 1;
    return 0.5 * phi_pmax / (1 + excess * std::pow(pups / chi[region], rho));
  }
};

// SplitMix64 (Steele, Lea and Flood 2014), which is among the fastest generators.
struct alignas(64) Generator {
  using result_type = uint64_t;
  uint64_t state;
  static constexpr uint64_t min() { return 0; }
  static constexpr uint64_t max() { return UINT64_MAX; }
  uint64_t operator()() {
    uint64_t z = state += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
  }
  double uniform() { return (((*this)() >> 11) + 0.5) * 0x1p-53; }
};

double log_factorial(double k) {
  if (k < 10) return std::log(std::tgamma(k + 1));
  return (k + 0.5) * std::log(k) - k + 0.9189385332046727 + (1.0 / 12 - (1.0 / 360 - 1 / (1260 * k * k)) / (k * k)) / k;
}

// Inversion for a small mean, and otherwise transformed rejection with a squeeze (Hormann 1993).
int binomial(Generator& g, int n, double p) {
  if (p > 0.5) return n - binomial(g, n, 1 - p);
  double odds = p / (1 - p);
  if (n * p < 10) {
    int k = 0;
    for (double mass = std::exp(n * std::log1p(-p)), u = g.uniform(); (u -= mass) > 0 && k < n; ++k)
      mass *= odds * (n - k) / (k + 1);
    return k;
  }
  double sd = std::sqrt(n * p * (1 - p)), b = 1.15 + 2.53 * sd, a = -0.0873 + 0.0248 * b + 0.01 * p;
  for (;;) {
    double u = g.uniform() - 0.5, v = g.uniform(), edge = 0.5 - std::abs(u);
    double k = std::floor((2 * a / edge + b) * u + n * p + 0.5);
    if (k < 0 || k > n) continue;
    if (edge >= 0.07 && v <= 0.92 - 4.2 / b) return k;
    double mode = std::floor((n + 1) * p);
    double height = log_factorial(mode) + log_factorial(n - mode) - log_factorial(k) - log_factorial(n - k);
    if (std::log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= height + (k - mode) * std::log(odds)) return k;
  }
}

Seals start(Generator& g, const Parameters& p, const double* pups) {
  Seals s;
  for (int r = 0; r < REGIONS; ++r) {
    double z = std::abs(std::normal_distribution<>(pups[r], pups[r] / std::sqrt(p.psi))(g));
    int* n = s.n[r];
    n[0] = std::lround(z / 1.3 + (1.3 - 1 / 1.3) * z * g.uniform());
    for (int a = 1; a < 6; ++a) n[a] = binomial(g, n[a - 1], a == 1 ? p.female_pup_survival(pups[r], r) : p.phi_a);
    n[6] = n[0] ? n[0] + std::negative_binomial_distribution<>(n[0], p.alpha)(g) : 0;
  }
  return s;
}

double advance(Generator& g, const Parameters& p, const Seals& old, Seals& s, const double* pups, bool estimated) {
  double log_weight = 0, females = 0;
  for (int r = 0; r < REGIONS; ++r) {
    const int* was = old.n[r];
    int* n = s.n[r];
    n[1] = binomial(g, was[0], p.female_pup_survival(was[0], r));
    for (int a = 2; a < AGES; ++a) n[a] = binomial(g, was[a - 1] + (a == 6) * was[6], p.phi_a);
    n[0] = binomial(g, n[6], p.alpha);
    for (int a = 1; a < AGES; ++a) females += n[a];
    if (std::isnan(pups[r])) continue;
    double sd = std::max(n[0] / std::sqrt(p.psi), 1e-9), z = (pups[r] - n[0]) / sd;
    log_weight -= z * z / 2 + std::log(sd) + 0.9189385332046727;
  }
  if (!estimated) return log_weight;
  double x = std::max(p.omega * females - p.shift, 0.0) / p.scale;
  return log_weight + (p.shape - 1) * std::log(x) - x - std::log(std::tgamma(p.shape) * p.scale);
}

}  // namespace

extern "C" double seal_filter(const Parameters* p, const double* pups, int years, int particles, uint64_t seed) {
  Generator seeds{seed};
  std::vector<Generator> generators(omp_get_max_threads());
  for (auto& g : generators) g.state = seeds();
  std::vector<Seals> now(particles), next(particles);
  std::vector<double> weights(particles);
  std::vector<int> parents(particles);
#pragma omp parallel for
  for (int i = 0; i < particles; ++i) now[parents[i] = i] = start(generators[omp_get_thread_num()], *p, pups);
  double log_likelihood = 0;
  for (int t = 1; t < years; ++t, now.swap(next)) {
    double top = -INFINITY, total = 0;
#pragma omp parallel for reduction(max : top)
    for (int i = 0; i < particles; ++i) {
      Generator& g = generators[omp_get_thread_num()];
      top = std::max(top, weights[i] = advance(g, *p, now[parents[i]], next[i], pups + t * REGIONS, t == p->step));
    }
#pragma omp parallel for reduction(+ : total)
    for (int i = 0; i < particles; ++i) total += weights[i] = std::exp(weights[i] - top);
    log_likelihood += top + std::log(total / particles);
    double offset = seeds.uniform(), reached = weights[0];
    for (int i = 0, parent = 0; i < particles; parents[i++] = parent)
      while (reached < (i + offset) * total / particles && parent < particles - 1) reached += weights[++parent];
  }
  return log_likelihood;
}
