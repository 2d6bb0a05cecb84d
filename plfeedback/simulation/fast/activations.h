// Activations, on several vectors in lockstep. One vector alone would leave the processor waiting on each step.
#pragma once
#include "vector.h"

#define EACH UNROLLED for (int k = 0; k < N; ++k)

// 2^(factor * x) = scale * (1 + fraction * series), for |factor * x| <= 126.
template <int N>
struct PowersOfTwo {
  Vec scale[N], fraction[N], series[N];

  INLINE PowersOfTwo(const Vec* x, double factor) {
    const float high = factor, low = factor - high;
    const Vec rounder = splat(12582912.f + 127);  // The low bits of a sum with this are a float's exponent.
    EACH scale[k] = x[k] * high + rounder;
    EACH fraction[k] = x[k] * low + (x[k] * high + (rounder - scale[k]));
    // (2^f - 1) / f, interpolated at the Chebyshev points of |f| <= 1/2.
    EACH series[k] = fraction[k] * 0.000154531629f + 0.00133908634f;
    UNROLLED for (float coefficient : {0.00961808256f, 0.0555035711f, 0.240226508f, 0.693147188f})
      EACH series[k] = series[k] * fraction[k] + coefficient;
    EACH scale[k] = (Vec)((Bits)scale[k] << 23);
  }
};

template <int N>
static INLINE void sigmoids(Vec* x) {
  EACH x[k] = clamped(x[k], -87, 87);
  PowersOfTwo<N> e(x, -1.442695040888963);
  EACH x[k] = (e.series[k] * e.fraction[k] + 1) * e.scale[k] + 1;
#if defined(__AVX512F__)  // An estimate and one Newton step beat a division of this width.
  Vec estimate[N];
  EACH estimate[k] = _mm512_rcp14_ps(x[k]);
  EACH x[k] = estimate[k] + estimate[k] * (1 - x[k] * estimate[k]);
#else
  EACH x[k] = 1 / x[k];
#endif
}

template <int N>
static INLINE void tanhs(Vec* x) {
  EACH x[k] = clamped(x[k], -10, 10);
  PowersOfTwo<N> e(x, 2.885390081777927);
  EACH x[k] = (e.series[k] * e.fraction[k]) * e.scale[k] + (e.scale[k] - 1);
  EACH x[k] = x[k] / (x[k] + 2);
}

static INLINE Vec vector_tanh(Vec x) {
  Vec y = x;
  tanhs<1>(&y);
  return absolute(x) < 1e-5f ? x : y;  // Exact for subnormal numbers, and for -0.0.
}

static INLINE Vec tanh_back(Vec gradient, Vec y) { return gradient * (1 - y * y); }
static INLINE Vec silu_back(Vec gradient, Vec y, Vec sigmoid) { return gradient * (sigmoid + y * (1 - sigmoid)); }
