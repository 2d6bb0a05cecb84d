// One step of SOAP on one tensor. `learning/soap.py` is the definition, and `soap.py` here mirrors the structs.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>
#include <vector>

#include "vector.h"

struct SoapAxis {
  int64_t length;
  float *moments, *basis;  // Each is (length, length), or null where the axis is not preconditioned.
};

struct SoapTensor {
  float *weights, *mean, *squares;
  const float* gradient;
  double step_size, decay, beta1, beta2, shampoo_beta, eps;
  int64_t renews, axis_count;  // `renews`: whether the bases then follow the moments.
  SoapAxis axes[3];
};

namespace soap {

using Numbers = std::vector<float>;
constexpr int SPAN = 2, BAND = SPAN * LANES;

template <int ROWS>
static INLINE void block(const float* a, int64_t rows, const Vec* band, int64_t inner, float* out, int64_t columns,
                         int64_t width) {
  Vec sums[ROWS][SPAN] = {};
  for (int64_t k = 0; k < inner; ++k)
    UNROLLED for (int r = 0; r < ROWS; ++r)
      UNROLLED for (int j = 0; j < SPAN; ++j) sums[r][j] += a[k * rows + r] * band[k * SPAN + j];
  UNROLLED for (int r = 0; r < ROWS; ++r) {
    const Vec row[SPAN] = {sums[r][0], sums[r][1]};
    if (width == BAND) std::memcpy(out + r * columns, row, sizeof row);
    else std::memcpy(out + r * columns, row, width * sizeof(float));
  }
}

// out = a^T b, where a is (inner, rows) and b is (inner, columns).
static void product(const float* a, const float* b, float* out, int64_t rows, int64_t inner, int64_t columns) {
  struct Band { Vec v[SPAN]; };
  static thread_local std::vector<Band> band;
  for (int64_t first = 0; first < columns; first += BAND) {
    const int64_t width = std::min<int64_t>(BAND, columns - first);
    band.assign(inner, Band{});
    for (int64_t k = 0; k < inner; ++k) std::memcpy(&band[k], b + k * columns + first, width * sizeof(float));
    int64_t r = 0;
    for (; r + 4 <= rows; r += 4) block<4>(a + r, rows, band[0].v, inner, out + r * columns + first, columns, width);
    for (; r < rows; ++r) block<1>(a + r, rows, band[0].v, inner, out + r * columns + first, columns, width);
  }
}

static void transposed(const float* x, float* out, int64_t rows, int64_t columns) {
  for (int64_t c = 0; c < columns; ++c)
    for (int64_t r = 0; r < rows; ++r) out[c * rows + r] = x[r * columns + c];
}

// Into the bases, or back. Each product takes the first axis and leaves it last, so the axes end in their own order.
static void rotate(const SoapTensor& tensor, Numbers& x, Numbers& spare, bool back) {
  static thread_local Numbers inverse;
  for (int a = 0; a < tensor.axis_count; ++a, x.swap(spare)) {
    const auto [n, moments, basis] = tensor.axes[a];
    if (basis && back) inverse.resize(n * n), transposed(basis, inverse.data(), n, n);
    if (basis) product(x.data(), back ? inverse.data() : basis, spare.data(), x.size() / n, n, n);
    else transposed(x.data(), spare.data(), n, x.size() / n);
  }
}

// The Q of a square matrix, by Householder's reflections, which is orthogonal whatever the matrix's rank.
static void orthogonalise(std::vector<double>& matrix, float* result, int64_t n) {
  std::vector<double> mirrors(n * n), along(n);
  auto reflect = [&](int64_t k) {
    const double* v = &mirrors[k * n];
    double* __restrict w = along.data();
    std::fill(w + k, w + n, 0.0);
    for (int64_t r = k; r < n; ++r)
      for (int64_t c = k; c < n; ++c) w[c] += v[r] * matrix[r * n + c];
    for (int64_t r = k; r < n; ++r) {
      const double share = v[r];
      for (int64_t c = k; c < n; ++c) matrix[r * n + c] -= share * w[c];
    }
  };
  for (int64_t k = 0; k < n - 1; ++k) {
    double *v = &mirrors[k * n], below = 0;
    for (int64_t r = k + 1; r < n; ++r) v[r] = matrix[r * n + k], below += v[r] * v[r];
    if (below == 0) continue;
    const double top = matrix[k * n + k];
    v[k] = top + std::copysign(std::sqrt(top * top + below), top);
    const double scale = std::sqrt(2.0) / std::sqrt(v[k] * v[k] + below);
    for (int64_t r = k; r < n; ++r) v[r] *= scale;
    reflect(k);
  }
  for (int64_t i = 0; i < n * n; ++i) matrix[i] = i % (n + 1) == 0;
  for (int64_t k = n - 2; k >= 0; --k) reflect(k);
  std::copy(matrix.begin(), matrix.end(), result);
}

// One round of power iteration, with the directions sorted by their variance. `after` is the stride of the axis.
static void renew(const SoapAxis& axis, float* squares, int64_t size, int64_t after) {
  const int64_t n = axis.length;
  Numbers power(n * n), variance(n), before(squares, squares + size);
  product(axis.moments, axis.basis, power.data(), n, n, n);
  for (int64_t r = 0; r < n; ++r)
    for (int64_t c = 0; c < n; ++c) variance[c] += axis.basis[r * n + c] * power[r * n + c];
  for (float& each : variance) each = each == each ? each : INFINITE;
  std::vector<int64_t> order(n);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](int64_t i, int64_t j) { return variance[i] > variance[j]; });
  for (int64_t start = 0; start < size; start += n * after)
    for (int64_t c = 0; c < n; ++c) std::copy_n(&before[start + order[c] * after], after, squares + start + c * after);
  std::vector<double> sorted(n * n);
  for (int64_t r = 0; r < n; ++r)
    for (int64_t c = 0; c < n; ++c) sorted[r * n + c] = power[r * n + order[c]];
  orthogonalise(sorted, axis.basis, n);
}

static void follow(float* __restrict mean, const float* latest, int64_t size, double beta) {
  const float weight = 1 - beta;
  for (int64_t i = 0; i < size; ++i) mean[i] += weight * (latest[i] - mean[i]);
}

static void step(const SoapTensor& tensor) {
  int64_t size = 1;
  for (int a = 0; a < tensor.axis_count; ++a) size *= tensor.axes[a].length;
  Numbers x(tensor.gradient, tensor.gradient + size), spare(size), outer;
  rotate(tensor, x, spare, false);
  for (float& each : x) each *= each;
  follow(tensor.squares, x.data(), size, tensor.beta2);
  follow(tensor.mean, tensor.gradient, size, tensor.beta1);

  const float eps = tensor.eps, step_size = tensor.step_size, kept = 1 - tensor.decay;
  x.assign(tensor.mean, tensor.mean + size);
  rotate(tensor, x, spare, false);
  for (int64_t i = 0; i < size; ++i) x[i] /= std::sqrt(tensor.squares[i]) + eps;
  rotate(tensor, x, spare, true);
  for (int64_t i = 0; i < size; ++i) tensor.weights[i] = (tensor.weights[i] - step_size * x[i]) * kept;

  x.assign(tensor.gradient, tensor.gradient + size);
  for (int64_t a = 0, after = size; a < tensor.axis_count; ++a) {
    const int64_t n = tensor.axes[a].length;
    transposed(x.data(), spare.data(), n, size / n), x.swap(spare), after /= n;
    if (!tensor.axes[a].basis) continue;
    outer.resize(n * n);
    product(x.data(), x.data(), outer.data(), n, size / n, n);
    follow(tensor.axes[a].moments, outer.data(), n * n, tensor.shampoo_beta);
    if (tensor.renews) renew(tensor.axes[a], tensor.squares, size, after);
  }
}

}  // namespace soap
