// Vectors of the machine's own width, and elementary functions on them.
#pragma once
#include <cmath>
#include <cstdint>
#include <cstring>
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
#define NOINLINE __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 16")
#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Ints{__VA_ARGS__})
#endif

typedef float Vec __attribute__((vector_size(4 * LANES), may_alias));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));  // A NaN's bits would overflow signed arithmetic.
typedef double Doubles __attribute__((vector_size(8 * LANES)));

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
// Keeps the compiler from reading x from memory again for each use, when reads are what limits a loop.
static INLINE Vec in_register(Vec x) {
#if defined(__AVX__)
  asm("" : "+v"(x));
#endif
  return x;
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

// a * b + c, rounded once.
static INLINE Vec fused(Vec a, Vec b, Vec c) {
#if defined(__AVX512F__)
  return _mm512_fmadd_ps(a, b, c);
#elif defined(__FMA__)
  return _mm256_fmadd_ps(a, b, c);
#else
  for (int i = 0; i < LANES; ++i) c[i] = __builtin_fmaf(a[i], b[i], c[i]);
  return c;
#endif
}

#if defined(__AVX__) && !defined(__AVX512F__)
// AVX shuffles cheaply only within each half of a vector, so these two cross the halves just once.
static INLINE Vec lane_sums(const Vec* x) {
  auto pairs = [](Vec a, Vec b) -> Vec { return _mm256_shuffle_ps(a, b, 0x88) + _mm256_shuffle_ps(a, b, 0xdd); };
  const Vec a = pairs(pairs(x[0], x[1]), pairs(x[2], x[3])), b = pairs(pairs(x[4], x[5]), pairs(x[6], x[7]));
  return _mm256_blend_ps(a, b, 0xf0) + _mm256_permute2f128_ps(a, b, 0x21);
}

static INLINE void transpose(const Vec* const* rows, Vec* result) {
  UNROLLED for (int half = 0; half < 8; half += 4) {
    Vec x[4];
    UNROLLED for (int k = 0; k < 4; ++k)
      x[k] = _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_load_ps((const float*)rows[k] + half)),
                                  _mm_load_ps((const float*)rows[k + 4] + half), 1);
    const Vec a = _mm256_unpacklo_ps(x[0], x[1]), b = _mm256_unpacklo_ps(x[2], x[3]);
    const Vec c = _mm256_unpackhi_ps(x[0], x[1]), d = _mm256_unpackhi_ps(x[2], x[3]);
    result[half] = _mm256_shuffle_ps(a, b, 0x44), result[half + 1] = _mm256_shuffle_ps(a, b, 0xee);
    result[half + 2] = _mm256_shuffle_ps(c, d, 0x44), result[half + 3] = _mm256_shuffle_ps(c, d, 0xee);
  }
}
#else
template <int... I>
static INLINE Vec lane_sums(const Vec* x, std::integer_sequence<int, I...>) {
  Vec sums[LANES];
  UNROLLED for (int k = 0; k < LANES; ++k) sums[k] = x[k];
  UNROLLED for (int left = LANES / 2; left; left /= 2)
    UNROLLED for (int k = 0; k < left; ++k)
      sums[k] = SHUFFLE(sums[2 * k], sums[2 * k + 1], (2 * I)...) + SHUFFLE(sums[2 * k], sums[2 * k + 1], (2 * I + 1)...);
  return sums[0];
}
// Lane k of the result is the sum of x[k]'s lanes. Taking LANES such sums together costs far less than one by one.
static INLINE Vec lane_sums(const Vec* x) { return lane_sums(x, std::make_integer_sequence<int, LANES>{}); }

template <int... I>
static INLINE void transpose(const Vec* const* rows, Vec* result, std::integer_sequence<int, I...>) {
  UNROLLED for (int k = 0; k < LANES; ++k) result[k] = *rows[k];
  UNROLLED for (int n = LANES; n > 1; n /= 2) {
    Vec mixed[LANES];
    UNROLLED for (int k = 0; k < LANES / 2; ++k) {
      mixed[2 * k] = SHUFFLE(result[k], result[k + LANES / 2], (I / 2 + I % 2 * LANES)...);
      mixed[2 * k + 1] = SHUFFLE(result[k], result[k + LANES / 2], (I / 2 + I % 2 * LANES + LANES / 2)...);
    }
    UNROLLED for (int k = 0; k < LANES; ++k) result[k] = mixed[k];
  }
}
// Swaps the rows and the lanes of LANES vectors, by shuffling their halves together again and again.
static INLINE void transpose(const Vec* const* rows, Vec* result) {
  transpose(rows, result, std::make_integer_sequence<int, LANES>{});
}
#endif

static INLINE float lane_sum(Vec x) {
  const Vec alone[LANES] = {x};
  return lane_sums(alone)[0];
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
  return ((sum == 1) | (x == INFINITE)) ? x : vector_log(sum) * (x / (sum - 1));
}

static INLINE bool is_all(Ints test) {
  const Ints all = ~Ints{};
  return !std::memcmp(&test, &all, sizeof test);
}

// The sine of x plus so many right angles, from a Taylor series on |r| <= pi / 2. The library takes the huge ones.
template <int RIGHT_ANGLES>
static INLINE Vec vector_sine(Vec x) {
  const Ints is_near = absolute(x) < 1e5f;
  const Doubles y = __builtin_convertvector(is_near ? x : splat(0), Doubles);
  const Doubles turns = (y * 0.3183098861837907 + 0.5 * RIGHT_ANGLES + 0x1.8p52) - 0x1.8p52;
  const Doubles n = 2 * turns - RIGHT_ANGLES;
  // pi / 2 in two parts, the first short enough that its product with n is exact.
  const Doubles r = (y - n * 1.57079632673412561417) - n * 6.07710050650619224932e-11, square = r * r;
  Doubles series = square * (1. / 6227020800) - 1. / 39916800;
  UNROLLED for (double coefficient : {1. / 362880, -1. / 5040, 1. / 120, -1. / 6, 1.}) series = series * square + coefficient;
  const Bits sign = (Bits) __builtin_convertvector(turns, Ints) << 31;
  const Vec result = (Vec)((Bits) __builtin_convertvector(r * series, Vec) ^ sign);
  if (is_all(is_near)) return result;
  return is_near ? result : each_lane([](float a, float) { return RIGHT_ANGLES ? std::cos(a) : std::sin(a); }, x, x);
}

// It is exact in double precision while the quotient is small.
static INLINE Vec vector_fmod(Vec x, Vec y) {
  if (!is_all((absolute(x) < absolute(y) * 0x1p22f) & (absolute(y) < INFINITE)))
    return each_lane([](float a, float b) { return std::fmod(a, b); }, x, y);
  const Doubles a = __builtin_convertvector(x, Doubles), b = __builtin_convertvector(y, Doubles);
  const Doubles whole = __builtin_convertvector(__builtin_convertvector(a / b, Ints), Doubles);
  return (Vec)((Bits)absolute(__builtin_convertvector(a - whole * b, Vec)) | ((Bits)x & 0x80000000));
}
