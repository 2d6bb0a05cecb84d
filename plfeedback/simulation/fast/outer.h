// The gradient of a layer's weights: products of two sets of rows, summed over the tile's paths.
#pragma once
#include "matrix.h"

// A block of OUT x IN entries, each the product of two rows.
template <int OUT, int IN>
static INLINE void outer_block(const Layer& layer, int first_out, int first_in, float* weights, const Row* const* in,
                               const Row* const* gradient) {
  constexpr int PADDED = (OUT * IN + LANES - 1) / LANES;
  Vec sums[PADDED * LANES] = {}, totals[PADDED];
  UNROLLED for (int j = 0; j < VECS; ++j)
    UNROLLED for (int o = 0; o < OUT; ++o)
      UNROLLED for (int i = 0; i < IN; ++i) sums[o * IN + i] += gradient[first_out + o]->v[j] * in[first_in + i]->v[j];
  UNROLLED for (int k = 0; k < PADDED; ++k) totals[k] = lane_sums(sums + k * LANES);
  const int32_t* columns = layer.column_offset + first_in;
  const bool adjacent = first_in + IN <= layer.adjacent_inputs;
  UNROLLED for (int o = 0; o < OUT; ++o) {
    float *row = weights + layer.row_offset[first_out + o], parts[IN];
    __builtin_memcpy(parts, (const float*)totals + o * IN, sizeof parts);
    if (adjacent) {
      row += columns[0];
      UNROLLED for (int i = 0; i < IN; ++i) row[i] += parts[i];
    } else {
      UNROLLED for (int i = 0; i < IN; ++i) row[columns[i]] += parts[i];
    }
  }
}

// The entries of IN inputs, for every output.
template <int IN>
static NOINLINE void outer_along(const Layer layer, int first_in, float* weights, const Row* const* in,
                                 const Row* const* gradient) {
  constexpr int OUT = std::min(REGISTERS / 2 / IN, 8);
  int o = 0;
  for (; o + OUT <= layer.outputs; o += OUT) outer_block<OUT, IN>(layer, o, first_in, weights, in, gradient);
  for (; o < layer.outputs; ++o) outer_block<1, IN>(layer, o, first_in, weights, in, gradient);
}

template <int OUT, int WIDE>
static INLINE void across_block(const Layer& layer, int first, float* weights, const Vec (*by_path)[WIDE],
                                const Row* const* gradient) {
  Vec sums[OUT][WIDE] = {};
  _Pragma("GCC unroll 2") for (int64_t p = 0; p < TILE; ++p) {
    Vec share[OUT], x[WIDE];
    // The shorter side stays in registers while the longer one passes through.
    if (OUT < WIDE) {
      UNROLLED for (int o = 0; o < OUT; ++o) share[o] = splat(((const float*)gradient[first + o])[p]);
      UNROLLED for (int k = 0; k < WIDE; ++k) {
        x[k] = in_register(by_path[p][k]);
        UNROLLED for (int o = 0; o < OUT; ++o) sums[o][k] += share[o] * x[k];
      }
    } else {
      UNROLLED for (int k = 0; k < WIDE; ++k) x[k] = in_register(by_path[p][k]);
      UNROLLED for (int o = 0; o < OUT; ++o) {
        share[o] = splat(((const float*)gradient[first + o])[p]);
        UNROLLED for (int k = 0; k < WIDE; ++k) sums[o][k] += share[o] * x[k];
      }
    }
  }
  UNROLLED for (int o = 0; o < OUT; ++o)
    UNROLLED for (int k = 0; k < WIDE; ++k) add_to(weights + layer.row_offset[first + o] + k * LANES, sums[o][k]);
}

// WIDE * LANES inputs with adjacent columns. With one input in each lane, no sum over lanes is needed.
template <int WIDE>
static NOINLINE void outer_across(const Layer layer, int first_in, float* weights, const Row* const* in,
                                  const Row* const* gradient) {
  Vec by_path[TILE][WIDE];
  for (int k = 0; k < WIDE; ++k)
    for (int j = 0; j < VECS; ++j) {
      const Vec* rows[LANES];
      Vec square[LANES];
      UNROLLED for (int i = 0; i < LANES; ++i) rows[i] = in[first_in + k * LANES + i]->v + j;
      transpose(rows, square);
      UNROLLED for (int p = 0; p < LANES; ++p) by_path[j * LANES + p][k] = square[p];
    }
  weights += layer.column_offset[first_in];
  constexpr int MOST = std::min(REGISTERS * 3 / 4 / WIDE, 8);
  int o = 0;
  for (; o + MOST <= layer.outputs; o += MOST) across_block<MOST, WIDE>(layer, o, weights, by_path, gradient);
  for (; o + 2 <= layer.outputs; o += 2) across_block<2, WIDE>(layer, o, weights, by_path, gradient);
  if (o < layer.outputs) across_block<1, WIDE>(layer, o, weights, by_path, gradient);
}

// weights += gradient * in^T and bias += gradient. `totals` has room for the outputs, rounded up to whole vectors.
static NOINLINE void add_outer(const Layer layer, float* weights, float* bias, const Row* const* in, const float* shared,
                               const Row* const* gradient, float* __restrict totals) {
  int i = 0;
  // With few outputs, the transposition costs more than it saves.
  while (2 * layer.outputs > LANES && i + LANES <= layer.adjacent_inputs) {
    const int left = (layer.adjacent_inputs - i) / LANES, wide = left % 4 == 0 ? 4 : std::min(left, 3);
    constexpr decltype(&outer_across<1>) by_width[] = {outer_across<1>, outer_across<2>, outer_across<3>, outer_across<4>};
    by_width[wide - 1](layer, i, weights, in, gradient);
    i += wide * LANES;
  }
  for (; i + 4 <= layer.inputs; i += 4) outer_along<4>(layer, i, weights, in, gradient);
  if (i + 2 <= layer.inputs) outer_along<2>(layer, i, weights, in, gradient), i += 2;
  if (i < layer.inputs) outer_along<1>(layer, i, weights, in, gradient);

  for (int o = 0; o < layer.outputs; o += LANES) {
    Vec sums[LANES];
    UNROLLED for (int k = 0; k < LANES; ++k) sums[k] = o + k < layer.outputs ? gradient[o + k]->folded() : Vec{};
    sums[0] = lane_sums(sums);
    __builtin_memcpy(totals + o, sums, sizeof(Vec));
  }
  for (int o = 0; bias && o < layer.outputs; ++o) bias[layer.bias_offset[o]] += totals[o];
  const int32_t* columns = layer.column_offset + layer.inputs;
  for (i = 0; i + LANES <= layer.adjacent_shared; i += LANES)
    for (int o = 0; o < layer.outputs; ++o)
      add_to(weights + layer.row_offset[o] + columns[i], totals[o] * unaligned(shared + i));
  for (; i < layer.shared_inputs; ++i)
    for (int o = 0; o < layer.outputs; ++o) weights[layer.row_offset[o] + columns[i]] += totals[o] * shared[i];
}
