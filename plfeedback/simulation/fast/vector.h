// Vectors of the machine's own width, and elementary functions on them.
#pragma once
#include <cstdint>
#include <limits>
#include <utility>

#if defined(__AVX__)
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
constexpr int LANES = 16, REGISTERS = 32;
#elif defined(__AVX__)
constexpr int LANES = 8, REGISTERS = 16;
#elif defined(__aarch64__)
constexpr int LANES = 4, REGISTERS = 32;
#else
constexpr int LANES = 4, REGISTERS = 16;
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Ints{__VA_ARGS__})
#endif

typedef float Vec __attribute__((vector_size(4 * LANES), may_alias));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));  // A NaN's bits would overflow signed arithmetic.

constexpr float INFINITE = std::numeric_limits<float>::infinity();
constexpr float NOT_A_NUMBER = std::numeric_limits<float>::quiet_NaN();

static INLINE Vec splat(float x) { return x - Vec{}; }
static INLINE Vec unaligned(const float* place) {
  Vec x;
  __builtin_memcpy(&x, place, sizeof x);
  return x;
}
static INLINE void add_to(float* place, Vec x) {
  x += unaligned(place);
  __builtin_memcpy(place, &x, sizeof x);
}
static INLINE Vec indicator(Ints test) { return test ? splat(1) : splat(0); }
static INLINE Vec absolute(Vec x) { return (Vec)((Ints)x & 0x7fffffff); }

// A NaN in x passes through.
static INLINE Vec clamped(Vec x, float low, float high) {
#if defined(__AVX512F__)
  return _mm512_min_ps(splat(high), _mm512_max_ps(splat(low), x));
#elif defined(__AVX__)
  return _mm256_min_ps(splat(high), _mm256_max_ps(splat(low), x));
#else
  x = splat(low) > x ? splat(low) : x;
  return splat(high) < x ? splat(high) : x;
#endif
}

template <class Function>
static INLINE Vec each_lane(Function function, Vec x, Vec y) {
  Vec result;
  for (int i = 0; i < LANES; ++i) result[i] = function(x[i], y[i]);
  return result;
}

// Sums of adjacent lanes: those of a in the low half, those of b in the high half.
template <int... I>
static INLINE Vec pair_sums(Vec a, Vec b, std::integer_sequence<int, I...>) {
  return SHUFFLE(a, b, (2 * I)...) + SHUFFLE(a, b, (2 * I + 1)...);
}
static INLINE Vec pair_sums(Vec a, Vec b) { return pair_sums(a, b, std::make_integer_sequence<int, LANES>{}); }

// Swaps the rows and the lanes of LANES vectors, by shuffling their halves together again and again.
template <int... I>
static INLINE void transpose(Vec* rows, std::integer_sequence<int, I...>) {
  UNROLLED for (int n = LANES; n > 1; n /= 2) {
    Vec mixed[LANES];
    UNROLLED for (int k = 0; k < LANES / 2; ++k) {
      mixed[2 * k] = SHUFFLE(rows[k], rows[k + LANES / 2], (I / 2 + I % 2 * LANES)...);
      mixed[2 * k + 1] = SHUFFLE(rows[k], rows[k + LANES / 2], (I / 2 + I % 2 * LANES + LANES / 2)...);
    }
    UNROLLED for (int k = 0; k < LANES; ++k) rows[k] = mixed[k];
  }
}
static INLINE void transpose(Vec* rows) { transpose(rows, std::make_integer_sequence<int, LANES>{}); }

static INLINE float lane_sum(Vec x) {
#if defined(__AVX512F__)
  return _mm512_reduce_add_ps(x);
#else
  UNROLLED for (int n = LANES; n > 1; n /= 2) x = pair_sums(x, x);
  return x[0];
#endif
}

// exp(x) = 2^power * (1 + excess), with the excess from a Taylor series on |r| <= log(2) / 2.
struct Exponential {
  Ints power;
  Vec excess;
};

static INLINE Exponential exponential(Vec x) {
  const Vec rounder = splat(12582912.f);  // Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
  Vec shifted = x * 1.44269504089f + rounder, n = shifted - rounder;
  // log(2) in two parts, the first short enough that its product with n is exact.
  Vec r = (x - n * (45426.f / 65536)) - n * 1.42860682e-6f;
  Vec series = splat(1.f / 5040);
  UNROLLED for (float coefficient : {1.f / 720, 1.f / 120, 1.f / 24, 1.f / 6, 1.f / 2}) series = series * r + coefficient;
  return {(Ints)((Bits)shifted - (Bits)rounder), series * (r * r) + r};
}

static INLINE Vec two_to(Ints power) { return (Vec)(((Bits)power + 127) << 23); }

static INLINE Vec vector_exp(Vec x) {
  Exponential e = exponential(clamped(x, -104, 89));
  Ints half = e.power >> 1;  // Two factors reach both overflow and underflow.
  return (1 + e.excess) * two_to(half) * two_to(e.power - half);
}

static INLINE Vec vector_expm1(Vec x) {
  Exponential e = exponential(clamped(x, -20, 20));
  Vec scale = two_to(e.power);
  return x > 20 ? vector_exp(x) : x == 0 ? x : scale * e.excess + (scale - 1);
}

static INLINE Vec vector_log(Vec x) {
  // x = 2^power * m with m in [sqrt(1/2), sqrt(2)), and log(m) = 2 atanh((m - 1) / (m + 1)).
  const Ints subnormal = x < std::numeric_limits<float>::min();
  const Bits bits = (Bits)(subnormal ? x * 0x1p23f : x);
  Ints power = (Ints)(bits - (Bits)splat(0.70710678f)) >> 23;
  Vec m = (Vec)(bits - ((Bits)power << 23)), s = (m - 1) / (m + 1), series = splat(2.f / 9);
  UNROLLED for (float coefficient : {2.f / 7, 2.f / 5, 2.f / 3, 2.f}) series = series * (s * s) + coefficient;
  Vec result = __builtin_convertvector(power - (subnormal & 23), Vec) * 0.69314718056f + series * s;
  result = x > 0 ? result : (x == 0 ? splat(-INFINITE) : splat(NOT_A_NUMBER));
  return x == INFINITE ? x : result;
}

static INLINE Vec vector_log1p(Vec x) {
  // The ratio undoes the rounding of 1 + x.
  Vec sum = 1 + x;
  return (sum == 1) | (x == INFINITE) ? x : vector_log(sum) * (x / (sum - 1));
}
