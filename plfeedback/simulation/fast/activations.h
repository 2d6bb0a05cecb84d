// A layer's activations, on several vectors in lockstep. One vector alone would leave the processor waiting on each step.
#pragma once
#include "vector.h"

#define EACH UNROLLED for (int k = 0; k < N; ++k)

// 2^(factor * x) = scale * (1 + fraction * series), for |factor * x| <= 126.
template <int N>
struct PowersOfTwo {
  Vec scale[N], fraction[N], series[N];

  INLINE PowersOfTwo(const Vec* x, float factor) {
    const Vec rounder = splat(12582912.f + 127);  // The low bits of a sum with this are a float's exponent.
    EACH scale[k] = x[k] * factor + rounder;
    EACH fraction[k] = x[k] * factor + (rounder - scale[k]);
    // (2^f - 1) / f on |f| <= 1/2, with the least largest relative error: 4.3e-7, no more than a layer's sum has.
    EACH series[k] = fraction[k] * 0.00133333385f + 0.00966624542f;
    UNROLLED for (float coefficient : {0.0555050021f, 0.240223513f, 0.693147144f})
      EACH series[k] = series[k] * fraction[k] + coefficient;
    EACH scale[k] = (Vec)((Bits)scale[k] << 23);
  }
};

// Below -88.4 the power is infinite, and the sigmoid exactly 0.
template <int N>
static INLINE void sigmoids(Vec* x) {
  EACH x[k] = clamped(x[k], -88.7f, 87);
  PowersOfTwo<N> e(x, -1.442695040888963f);
  EACH x[k] = (e.series[k] * e.fraction[k] + 1) * e.scale[k] + 1;
#if defined(__AVX512F__)  // An estimate and one Newton step beat a division of this width.
  Vec estimate[N];
  EACH estimate[k] = _mm512_rcp14_ps(x[k]);
  EACH x[k] = x[k] == INFINITE ? splat(0) : estimate[k] + estimate[k] * (1 - x[k] * estimate[k]);
#else
  EACH x[k] = 1 / x[k];
#endif
}

template <int N>
static INLINE void tanhs(Vec* x) {
  EACH x[k] = clamped(x[k], -10, 10);
  PowersOfTwo<N> e(x, 2.885390081777927f);
  EACH x[k] = (e.series[k] * e.fraction[k]) * e.scale[k] + (e.scale[k] - 1);
  EACH x[k] = x[k] / (x[k] + 2);
}

static INLINE Vec vector_tanh(Vec x) {
  const Vec e = vector_expm1(2 * clamped(x, -10, 10));
  return absolute(x) < 1e-5f ? x : e / (e + 2);  // Exact for subnormal numbers, and for -0.0.
}

static INLINE Vec tanh_back(Vec gradient, Vec y) { return gradient * (1 - y * y); }
static INLINE Vec silu_back(Vec gradient, Vec y, Vec sigmoid) { return gradient * (sigmoid + y * (1 - sigmoid)); }
