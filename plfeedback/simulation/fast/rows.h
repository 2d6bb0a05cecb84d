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

struct Memory {
  Row* bank[BANK_COUNT];
  int64_t next_tape = 0;  // Rows from this step's tape to that of the step that runs next.

  INLINE Row& operator[](int32_t address) const {
    return bank[(uint32_t)address % BANK_COUNT][(uint32_t)address / BANK_COUNT];
  }
  // A kept tape is larger than a core's caches. A layer has time to fetch the next step's rows while it computes.
  INLINE void fetch_next(const Row& row) const {
    const uintptr_t place = (uintptr_t)&row + next_tape * sizeof(Row);
    UNROLLED for (unsigned line = 0; line < sizeof(Row); line += 64) __builtin_prefetch((void*)(place + line), 0, 2);
  }
};
