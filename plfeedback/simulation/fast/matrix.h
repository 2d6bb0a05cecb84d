// Products of a matrix that all paths share with rows that hold one path in each lane.
#pragma once
#include "vector.h"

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

// The record of a matrix instruction. Entry (o, i) is table[row_offset[o] + column_offset[i]].
// The inputs that differ between paths come first, then those that are the same in every lane.
struct Layer {
  int outputs, inputs, shared_inputs, table, bias_table;
  const int32_t *output_address, *row_offset, *bias_offset, *input_address, *column_offset;

  explicit Layer(const int32_t* record)
      : outputs(record[0]), inputs(record[1]), shared_inputs(record[2]), table(record[3]), bias_table(record[4]),
        output_address(record + 5), row_offset(output_address + outputs), bias_offset(row_offset + outputs),
        input_address(bias_offset + outputs), column_offset(input_address + inputs + shared_inputs) {}
};

// COUNT outputs from `first` on, with their sums held in registers.
template <int COUNT>
static INLINE void multiply_block(const Layer& layer, int first, const float* weights, const float* bias,
                                  Row* const* in, Row* const* out) {
  constexpr int SPAN = REGISTERS >= 32 ? 4 : 2;
  const float* rows[COUNT];
  float start[COUNT];
  UNROLLED for (int o = 0; o < COUNT; ++o) {
    rows[o] = weights + layer.row_offset[first + o];
    start[o] = bias ? bias[layer.bias_offset[first + o]] : 0;
  }
  for (int i = layer.inputs; i < layer.inputs + layer.shared_inputs; ++i)
    UNROLLED for (int o = 0; o < COUNT; ++o) start[o] += rows[o][layer.column_offset[i]] * (*in[i])[0];
  for (int base = 0; base < VECS; base += SPAN) {
    Vec sums[COUNT][SPAN];
    UNROLLED for (int o = 0; o < COUNT; ++o) UNROLLED for (int j = 0; j < SPAN; ++j) sums[o][j] = splat(start[o]);
    for (int i = 0; i < layer.inputs; ++i) {
      const Vec* x = in[i]->v + base;
      const int64_t column = layer.column_offset[i];
      UNROLLED for (int o = 0; o < COUNT; ++o) {
        Vec weight = splat(rows[o][column]);
        UNROLLED for (int j = 0; j < SPAN; ++j) sums[o][j] += weight * x[j];
      }
    }
    UNROLLED for (int o = 0; o < COUNT; ++o)
      UNROLLED for (int j = 0; j < SPAN; ++j) out[first + o]->v[base + j] = sums[o][j];
  }
}

// out = weights * in + bias
static void multiply(const Layer& layer, const float* weights, const float* bias, Row* const* in, Row* const* out) {
  int o = 0;
  for (; o + 4 <= layer.outputs; o += 4) multiply_block<4>(layer, o, weights, bias, in, out);
  for (; o + 2 <= layer.outputs; o += 2) multiply_block<2>(layer, o, weights, bias, in, out);
  if (o < layer.outputs) multiply_block<1>(layer, o, weights, bias, in, out);
}

// A block of OUT x IN entries. Their sums over lanes are taken together, which costs far less than one by one.
template <int OUT, int IN>
static INLINE void outer_block(const Layer& layer, int first_out, int first_in, float* weights, Row* const* in,
                               Row* const* gradient) {
  Vec sums[OUT * IN] = {};
  UNROLLED for (int j = 0; j < VECS; ++j)
    UNROLLED for (int o = 0; o < OUT; ++o)
      UNROLLED for (int i = 0; i < IN; ++i) sums[o * IN + i] += gradient[first_out + o]->v[j] * in[first_in + i]->v[j];
  int left = OUT * IN;
  UNROLLED for (int lanes = LANES; lanes > 1; lanes /= 2) {
    UNROLLED for (int k = 0; k < OUT * IN / 2 + 1; ++k)
      if (2 * k < left) sums[k] = pair_sums(sums[2 * k], sums[left > 1 ? 2 * k + 1 : 0]);
    left = (left + 1) / 2;
  }
  const int32_t* columns = layer.column_offset + first_in;
  bool adjacent = true;
  UNROLLED for (int i = 1; i < IN; ++i) adjacent &= columns[i] == columns[0] + i;
  float totals[(OUT * IN + LANES - 1) / LANES * LANES];
  __builtin_memcpy(totals, sums, sizeof totals);
  UNROLLED for (int o = 0; o < OUT; ++o) {
    float* row = weights + layer.row_offset[first_out + o];
    if (adjacent) {
      UNROLLED for (int i = 0; i < IN; ++i) (row + columns[0])[i] += totals[o * IN + i];
    } else {
      UNROLLED for (int i = 0; i < IN; ++i) row[columns[i]] += totals[o * IN + i];
    }
  }
}

template <int OUT>
static INLINE void outer_rows(const Layer& layer, int first, float* weights, Row* const* in, Row* const* gradient) {
  int i = 0;
  for (; i + 4 <= layer.inputs; i += 4) outer_block<OUT, 4>(layer, first, i, weights, in, gradient);
  for (; i < layer.inputs; ++i) outer_block<OUT, 1>(layer, first, i, weights, in, gradient);
}

// weights += gradient * in^T and bias += gradient, summed over the tile's paths
static void add_outer(const Layer& layer, float* weights, float* bias, Row* const* in, Row* const* gradient) {
  int o = 0;
  if (REGISTERS >= 32)
    for (; o + 4 <= layer.outputs; o += 4) outer_rows<4>(layer, o, weights, in, gradient);
  for (; o + 2 <= layer.outputs; o += 2) outer_rows<2>(layer, o, weights, in, gradient);
  if (o < layer.outputs) outer_rows<1>(layer, o, weights, in, gradient);
  for (o = 0; o < layer.outputs; ++o) {
    const float total = gradient[o]->sum();
    if (bias) bias[layer.bias_offset[o]] += total;
    for (int i = layer.inputs; i < layer.inputs + layer.shared_inputs; ++i)
      weights[layer.row_offset[o] + layer.column_offset[i]] += total * (*in[i])[0];
  }
}
