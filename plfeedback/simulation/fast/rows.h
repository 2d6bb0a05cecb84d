// A row holds one value for each path of a tile. An instruction finds its rows by their addresses.
#pragma once
#include "vector.h"

constexpr int TILE = 64, VECS = TILE / LANES;

struct Row {
  Vec v[VECS];
  float& operator[](int path) { return reinterpret_cast<float*>(v)[path]; }
  void fill(float value) { UNROLLED for (int j = 0; j < VECS; ++j) v[j] = splat(value); }
  Vec folded() const {
    Vec total = v[0];
    UNROLLED for (int j = 1; j < VECS; ++j) total += v[j];
    return total;
  }
};

enum Bank { BANKS, BANK_COUNT };

// A kept tape is larger than a core's caches. So while a step's layers compute, they fetch the next step's rows.
// They ask for one line at a time, since a burst would fill the queue of misses and stall the arithmetic.
struct Ahead {
  static constexpr int LINE = 64;
  const char *next = nullptr, *end = nullptr;

  // Where the caller is to fetch so many lines from, or null if none are left.
  INLINE const char* take(int64_t lines) { return next < end ? (next += lines * LINE) - lines * LINE : nullptr; }
  INLINE void fetch(int lines) {
    for (; lines > 0 && next < end; --lines, next += LINE) __builtin_prefetch(next, 0, 2);
  }
};

struct Memory {
  Row* bank[BANK_COUNT];
  Ahead* ahead;

  INLINE Row& operator[](int32_t address) const {
    return bank[(uint32_t)address % BANK_COUNT][(uint32_t)address / BANK_COUNT];
  }
};
