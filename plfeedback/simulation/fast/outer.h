// The gradient of a layer's weights: products of two sets of rows, summed over the tile's paths.
#pragma once
#include "matrix.h"

// A block of OUT x IN entries. Their sums over lanes are taken together, which costs far less than one by one.
template <int OUT, int IN>
static INLINE void outer_block(const Layer& layer, int first_out, int first_in, float* weights, Row* const* in,
                               const Output* gradient) {
  Vec sums[OUT * IN] = {};
  UNROLLED for (int j = 0; j < VECS; ++j)
    UNROLLED for (int o = 0; o < OUT; ++o)
      UNROLLED for (int i = 0; i < IN; ++i) sums[o * IN + i] += gradient[first_out + o].result->v[j] * in[first_in + i]->v[j];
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
static INLINE void outer_rows(const Layer& layer, int first, int i, float* weights, Row* const* in,
                              const Output* gradient) {
  for (; i + 4 <= layer.inputs; i += 4) outer_block<OUT, 4>(layer, first, i, weights, in, gradient);
  for (; i < layer.inputs; ++i) outer_block<OUT, 1>(layer, first, i, weights, in, gradient);
}

template <int OUT, int WIDE>
static INLINE void across_block(const Layer& layer, int first, float* weights, const Vec (*by_path)[WIDE],
                                const Output* gradient) {
  Vec sums[OUT][WIDE] = {};
  for (int p = 0; p < TILE; ++p)
    UNROLLED for (int o = 0; o < OUT; ++o) {
      Vec share = splat((*gradient[first + o].result)[p]);
      UNROLLED for (int k = 0; k < WIDE; ++k) sums[o][k] += share * by_path[p][k];
    }
  UNROLLED for (int o = 0; o < OUT; ++o)
    UNROLLED for (int k = 0; k < WIDE; ++k) add_to(weights + layer.row_offset[first + o] + k * LANES, sums[o][k]);
}

// WIDE * LANES inputs with adjacent columns. With one input in each lane, no sum over lanes is needed.
template <int WIDE>
static void outer_across(const Layer layer, int first_in, float* weights, Row* const* in, const Output* gradient) {
  Vec by_path[TILE][WIDE];
  for (int k = 0; k < WIDE; ++k)
    for (int j = 0; j < VECS; ++j) {
      Vec square[LANES];
      UNROLLED for (int i = 0; i < LANES; ++i) square[i] = in[first_in + k * LANES + i]->v[j];
      transpose(square);
      UNROLLED for (int p = 0; p < LANES; ++p) by_path[j * LANES + p][k] = square[p];
    }
  weights += layer.column_offset[first_in];
  constexpr int MOST = REGISTERS >= 32 || WIDE == 1 ? 8 : 4;
  int o = 0;
  for (; o + MOST <= layer.outputs; o += MOST) across_block<MOST, WIDE>(layer, o, weights, by_path, gradient);
  for (; o + 4 <= layer.outputs; o += 4) across_block<4, WIDE>(layer, o, weights, by_path, gradient);
  for (; o < layer.outputs; ++o) across_block<1, WIDE>(layer, o, weights, by_path, gradient);
}

// weights += gradient * in^T and bias += gradient. `totals` has room for one number an output.
static void add_outer(const Layer layer, float* weights, float* bias, Row* const* in, const float* shared,
                      const Output* gradient, float* __restrict totals) {
  int done = 0, o = 0;
  // With few outputs, the transposition costs more than it saves.
  while (layer.outputs >= LANES && done + LANES <= layer.adjacent_inputs) {
    const int left = (layer.adjacent_inputs - done) / LANES, wide = left == 4 ? 2 : left < 3 ? left : 3;
    (wide == 3 ? outer_across<3> : wide == 2 ? outer_across<2> : outer_across<1>)(layer, done, weights, in, gradient);
    done += wide * LANES;
  }
  if (REGISTERS >= 32)
    for (; o + 4 <= layer.outputs; o += 4) outer_rows<4>(layer, o, done, weights, in, gradient);
  for (; o + 2 <= layer.outputs; o += 2) outer_rows<2>(layer, o, done, weights, in, gradient);
  if (o < layer.outputs) outer_rows<1>(layer, o, done, weights, in, gradient);
  for (o = 0; o < layer.outputs; ++o) {
    totals[o] = gradient[o].result->sum();
    if (bias) bias[layer.bias_offset[o]] += totals[o];
  }
  const int32_t* columns = layer.column_offset + layer.inputs;
  const int whole = layer.adjacent_shared / LANES * LANES;
  for (int i = 0; i < whole; i += LANES)
    for (o = 0; o < layer.outputs; ++o)
      add_to(weights + layer.row_offset[o] + columns[i], totals[o] * unaligned(shared + i));
  for (int i = whole; i < layer.shared_inputs; ++i)
    for (o = 0; o < layer.outputs; ++o) weights[layer.row_offset[o] + columns[i]] += totals[o] * shared[i];
}
