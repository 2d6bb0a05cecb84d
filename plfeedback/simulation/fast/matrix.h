// Products of a matrix that all paths share with rows that hold one path in each lane.
#pragma once
#include <algorithm>

#include "activations.h"
#include "rows.h"

enum Finish { FINISHES };

// The record of a matrix instruction. Entry (o, i) is table[row_offset[o] + column_offset[i]].
// The inputs that differ between paths come first, then those that are the same in every lane.
// Each output has three addresses: its own, and an activation's value and sigmoid, for the finishes that use them.
struct Layer {
  int outputs, inputs, shared_inputs, table, bias_table, finish;
  int adjacent_inputs, adjacent_shared;  // How many of each kind, from the first on, have adjacent columns.
  bool learned;
  const int32_t *output_address, *row_offset, *bias_offset, *input_address, *column_offset;

  explicit Layer(const int32_t* record)
      : outputs(record[0]), inputs(record[1]), shared_inputs(record[2]), table(record[3]), bias_table(record[4]),
        finish(record[5]), adjacent_inputs(record[6]), adjacent_shared(record[7]), learned(record[8]),
        output_address(record + 9), row_offset(output_address + 3 * outputs), bias_offset(row_offset + outputs),
        input_address(bias_offset + outputs), column_offset(input_address + inputs + shared_inputs) {}
};

// Applies an activation to a row of sums, in place.
template <int FINISH>
static INLINE void activate(const Memory& memory, const int32_t* address) {
  constexpr int N = 4;  // More at once would not stay in registers.
  Row &result = memory[address[0]], &sigmoid = memory[address[2]];
  for (int base = 0; base < VECS; base += N) {
    Vec x[N];
    memory.ahead->fetch(N * sizeof(Vec) / Ahead::LINE);
    EACH x[k] = result.v[base + k];
    FINISH == THEN_TANH ? tanhs<N>(x) : sigmoids<N>(x);
    EACH {
      const Vec value = FINISH == THEN_TANH ? x[k] : result.v[base + k] * x[k];
      if (FINISH == THEN_SILU) sigmoid.v[base + k] = x[k];
      result.v[base + k] = value;
    }
  }
}

// COUNT outputs from `first` on, SPAN vectors at a time, with their sums held in registers.
template <int COUNT, int SPAN, int FINISH>
static INLINE void multiply_block(const Layer& layer, int first, const float* weights, const float* start,
                                  const Row* const* in, const Memory& memory) {
  const float* rows[COUNT];
  const int32_t* address = layer.output_address + 3 * first;
  UNROLLED for (int o = 0; o < COUNT; ++o) rows[o] = weights + layer.row_offset[first + o];
  for (int64_t base = 0; base < VECS; base += SPAN) {
    Vec sums[COUNT][SPAN];
    UNROLLED for (int o = 0; o < COUNT; ++o)
      UNROLLED for (int j = 0; j < SPAN; ++j) sums[o][j] = splat(start[first + o]);
    const char* ahead = memory.ahead->take(layer.inputs);
    for (int64_t i = 0; i < layer.inputs; ++i) {
      if (ahead) __builtin_prefetch(ahead + i * Ahead::LINE, 0, 2);
      const Vec* inputs = in[i]->v + base;
      const int64_t column = layer.column_offset[i];
      Vec weight[COUNT];
      UNROLLED for (int o = 0; o < COUNT; ++o) weight[o] = splat(rows[o][column]);
      UNROLLED for (int j = 0; j < SPAN; ++j) {
        const Vec x = in_register(inputs[j]);
        UNROLLED for (int o = 0; o < COUNT; ++o) sums[o][j] += weight[o] * x;
      }
    }
    UNROLLED for (int o = 0; o < COUNT; ++o) {
      Vec* result = memory[address[3 * o]].v + base;
      const Vec *y = memory[address[3 * o + 1]].v + base, *sigmoid = memory[address[3 * o + 2]].v + base;
      UNROLLED for (int j = 0; j < SPAN; ++j)
        result[j] = FINISH == THEN_TANH_BACK   ? tanh_back(sums[o][j], y[j])
                    : FINISH == THEN_SILU_BACK ? silu_back(sums[o][j], y[j], sigmoid[j])
                                               : sums[o][j];
    }
  }
  for (int o = 0; o < COUNT; ++o) {
    if (FINISH == THEN_TANH || FINISH == THEN_SILU) activate<FINISH>(memory, address + 3 * o);
  }
}

// Two multiply-adds a cycle, each four cycles long, need over eight sums to be under way. 16 registers hold twelve.
template <int FINISH>
static NOINLINE void multiply_all(const Layer layer, const float* weights, const float* start, const Row* const* in,
                                  const Memory& memory) {
  constexpr int MOST = REGISTERS >= 32 ? 4 : 3;
  int o = 0;
  for (; o + MOST <= layer.outputs; o += MOST) multiply_block<MOST, 4, FINISH>(layer, o, weights, start, in, memory);
  if (o + 2 <= layer.outputs) multiply_block<2, 4, FINISH>(layer, o, weights, start, in, memory), o += 2;
  if (o < layer.outputs) multiply_block<1, VECS < 8 ? VECS : 8, FINISH>(layer, o, weights, start, in, memory);
}

// The part of each output that all paths share: the bias, and the inputs that are the same in every lane.
static void shared_part(const Layer layer, const float* weights, const float* bias, const float* shared,
                        float* __restrict start) {
  const int32_t* columns = layer.column_offset + layer.inputs;
  const int whole = layer.adjacent_shared / LANES * LANES;
  for (int o = 0; o < layer.outputs; ++o) start[o] = bias ? bias[layer.bias_offset[o]] : 0;
  for (int i = whole; i < layer.shared_inputs; ++i)
    for (int o = 0; o < layer.outputs; ++o) start[o] += weights[layer.row_offset[o] + columns[i]] * shared[i];
  for (int o = 0; whole && o < layer.outputs; o += LANES) {
    Vec sums[LANES] = {};
    for (int i = 0; i < whole; i += LANES)
      UNROLLED for (int k = 0; k < LANES; ++k)
        sums[k] += unaligned(weights + layer.row_offset[std::min(o + k, layer.outputs - 1)] + columns[i]) * unaligned(shared + i);
    add_to(start + o, lane_sums(sums));
  }
}

// outputs = finish(weights * in + bias). `start` has room for the outputs, rounded up to whole vectors.
static void multiply(const Layer& layer, const float* weights, const float* bias, const Row* const* in,
                     const float* shared, const Memory& memory, float* start) {
  shared_part(layer, weights, bias, shared, start);
  switch (layer.finish) {
    case THEN_NOTHING: return multiply_all<THEN_NOTHING>(layer, weights, start, in, memory);
    case THEN_TANH: return multiply_all<THEN_TANH>(layer, weights, start, in, memory);
    case THEN_SILU: return multiply_all<THEN_SILU>(layer, weights, start, in, memory);
    case THEN_TANH_BACK: return multiply_all<THEN_TANH_BACK>(layer, weights, start, in, memory);
    case THEN_SILU_BACK: return multiply_all<THEN_SILU_BACK>(layer, weights, start, in, memory);
  }
}
