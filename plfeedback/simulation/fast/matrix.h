// Products of a matrix that all paths share with rows that hold one path in each lane.
#pragma once
#include "activations.h"

constexpr int TILE = 64, VECS = TILE / LANES;

struct Row {
  Vec v[VECS];
  float& operator[](int path) { return reinterpret_cast<float*>(v)[path]; }
  void fill(float value) { UNROLLED for (int j = 0; j < VECS; ++j) v[j] = splat(value); }
  float sum() const {
    Vec total = v[0];
    UNROLLED for (int j = 1; j < VECS; ++j) total += v[j];
    return lane_sum(total);
  }
};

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

struct Output {
  Row *result, *activation, *sigmoid;
};

// Stores SPAN vectors of sums, after an activation or its derivative, while they are still in registers.
template <int FINISH, int SPAN>
static INLINE void finish(Vec* sums, const Output out, int base) {
  if (FINISH == THEN_TANH) tanhs<SPAN>(sums);
  if (FINISH == THEN_SILU) {
    Vec gates[SPAN];
    UNROLLED for (int j = 0; j < SPAN; ++j) gates[j] = sums[j];
    sigmoids<SPAN>(gates);
    UNROLLED for (int j = 0; j < SPAN; ++j) sums[j] *= out.sigmoid->v[base + j] = sums[j] < -87 ? splat(0) : gates[j];
  }
  UNROLLED for (int j = 0; j < SPAN; ++j) {
    const int at = base + j;
    if (FINISH == THEN_TANH_BACK) sums[j] = tanh_back(sums[j], out.activation->v[at]);
    if (FINISH == THEN_SILU_BACK) sums[j] = silu_back(sums[j], out.activation->v[at], out.sigmoid->v[at]);
    out.result->v[at] = sums[j];
  }
}

// COUNT outputs from `first` on, with their sums held in registers.
template <int COUNT, int FINISH>
static INLINE void multiply_block(const Layer& layer, int first, const float* weights, const float* start,
                                  Row* const* in, const Output* outputs) {
  constexpr int SPAN = REGISTERS >= 32 ? 4 : 2;
  const float* rows[COUNT];
  UNROLLED for (int o = 0; o < COUNT; ++o) rows[o] = weights + layer.row_offset[first + o];
  for (int base = 0; base < VECS; base += SPAN) {
    Vec sums[COUNT][SPAN];
    UNROLLED for (int o = 0; o < COUNT; ++o)
      UNROLLED for (int j = 0; j < SPAN; ++j) sums[o][j] = splat(start[first + o]);
    for (int i = 0; i < layer.inputs; ++i) {
      const Vec* x = in[i]->v + base;
      const int64_t column = layer.column_offset[i];
      UNROLLED for (int o = 0; o < COUNT; ++o) {
        Vec weight = splat(rows[o][column]);
        UNROLLED for (int j = 0; j < SPAN; ++j) sums[o][j] += weight * x[j];
      }
    }
    UNROLLED for (int o = 0; o < COUNT; ++o) finish<FINISH, SPAN>(sums[o], outputs[first + o], base);
  }
}

template <int FINISH>
static void multiply_all(const Layer layer, const float* weights, const float* start, Row* const* in,
                         const Output* out) {
  int o = 0;
  for (; o + 4 <= layer.outputs; o += 4) multiply_block<4, FINISH>(layer, o, weights, start, in, out);
  for (; o + 2 <= layer.outputs; o += 2) multiply_block<2, FINISH>(layer, o, weights, start, in, out);
  if (o < layer.outputs) multiply_block<1, FINISH>(layer, o, weights, start, in, out);
}

// The part of each output that all paths share: the bias, and the inputs that are the same in every lane.
static void shared_part(const Layer layer, const float* weights, const float* bias, const float* shared,
                        float* __restrict start) {
  const int32_t* columns = layer.column_offset + layer.inputs;
  const int whole = layer.adjacent_shared / LANES * LANES;
  for (int o = 0; o < layer.outputs; ++o) start[o] = bias ? bias[layer.bias_offset[o]] : 0;
  for (int i = 0; i < whole; i += LANES)
    for (int o = 0; o < layer.outputs; ++o)
      start[o] += lane_sum(unaligned(weights + layer.row_offset[o] + columns[i]) * unaligned(shared + i));
  for (int i = whole; i < layer.shared_inputs; ++i)
    for (int o = 0; o < layer.outputs; ++o) start[o] += weights[layer.row_offset[o] + columns[i]] * shared[i];
}

// out = finish(weights * in + start)
static void multiply(const Layer& layer, const float* weights, const float* start, Row* const* in, const Output* out) {
  switch (layer.finish) {
    case THEN_NOTHING: return multiply_all<THEN_NOTHING>(layer, weights, start, in, out);
    case THEN_TANH: return multiply_all<THEN_TANH>(layer, weights, start, in, out);
    case THEN_SILU: return multiply_all<THEN_SILU>(layer, weights, start, in, out);
    case THEN_TANH_BACK: return multiply_all<THEN_TANH_BACK>(layer, weights, start, in, out);
    case THEN_SILU_BACK: return multiply_all<THEN_SILU_BACK>(layer, weights, start, in, out);
  }
}
