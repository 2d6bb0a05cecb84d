// Functions of one number that the standard library lacks. They work in double precision, and are rarely used.
#pragma once
#include <cmath>

static float digamma(double x) {
  constexpr double PI = 3.14159265358979323846;
  if (x == 0) return std::copysign(INFINITY, -x);
  if (x < 0 && x == std::floor(x)) return NAN;
  double sum = x < 0 ? -PI / std::tan(PI * std::fmod(x, 1)) : 0;  // The reflection formula.
  for (x = x < 0 ? 1 - x : x; x < 8; x += 1) sum -= 1 / x;
  const double r = 1 / (x * x);
  return sum + std::log(x) - 0.5 / x - r * (1. / 12 - r * (1. / 120 - r / 252));
}

// Winitzki's approximation, and then Halley's method.
static float erfinv(double y) {
  if (!(std::fabs(y) < 1)) return std::fabs(y) == 1 ? y * INFINITY : NAN;
  const double log = std::log1p(-y * y), middle = 4.3307 + log / 2;
  double x = std::copysign(std::sqrt(std::sqrt(middle * middle - log / 0.147) - middle), y);
  for (int i = 0; i < 2; ++i) {
    const double miss = std::erf(x) - y;
    x -= miss / (1.1283791670955126 * std::exp(-x * x) + x * miss);
  }
  return x;
}
