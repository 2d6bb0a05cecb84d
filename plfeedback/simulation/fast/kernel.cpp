// Takes a tile of paths through every step, forwards and then backwards, while it is in cache.
// kernel.py defines OPERATIONS, BANKS and FINISHES, and mirrors the three structs.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <memory>
#include <new>
#include <vector>
#if defined(__SSE__)
#include <xmmintrin.h>
#endif

#include "outer.h"
#include "pool.h"
#include "soap.h"
#include "special.h"
#include "store.h"

enum Operation { OPERATIONS };

struct Program {
  const int32_t *forward, *backward, *layers;
  const float* constants;
  int64_t forward_length, backward_length, constant_count;
};

struct Table {
  const float* values;
  int64_t step_stride;      // 0 where the table does not depend on the step
  int64_t gradient_offset;  // where its gradient starts in a slice's buffer
};

struct Call {
  const Program *programs, *terminal;  // one for each step, or one for all
  const Table* tables;
  const float *initial, *noise;  // (paths, state), and (steps, normals, paths)
  const float* path_weights;     // (channels, paths): the gradient of the loss by each cost; null for no gradient
  double* costs;                 // (channels, paths)
  float *states, *controls;  // (steps + 1, paths, state) and (steps, paths, control); null for no record
  float* gradients;          // (gradient_size); null for none
  int64_t paths, steps, state_dim, channels, normals, control_dim, gradient_size, slices, threads;
  int64_t program_stride, scratch_rows, constant_rows, tape_rows, terminal_tape_rows;
  int64_t keep_tape;  // whether to keep each step's tape, or to run the step again on the way back
  int64_t frozen_from;  // the first step that adds nothing to the tables' gradients, and only passes the state's on
};

namespace {

// Saturated units produce subnormal numbers, on which some processors are a hundred times slower.
// Only a network's products flush them to zero: a problem's own arithmetic may rely on them, as in log(x + 1e-40).
struct FlushSubnormals {
#if defined(__SSE__)
  const unsigned saved = _mm_getcsr();
  FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

class Worker {
 public:
  Worker(const Call& call, float* gradient)
      : call(call), gradient(gradient),
        result_rows(call.state_dim + call.channels + call.control_dim),
        kept_states(call.path_weights ? call.steps + 1 : 2), totals(call.channels * TILE) {
    const int64_t tapes = call.path_weights && call.keep_tape ? call.steps : 1;
    const std::pair<Row**, int64_t> parts[] = {
        {&bank[SCRATCH], call.scratch_rows},
        {&bank[CONSTANT], call.constant_rows},
        {&bank[NOISE], call.normals},
        {&bank[GRADIENT_IN], call.state_dim + call.channels},
        {&bank[GRADIENT_OUT], call.state_dim + call.channels},
        {&terminal_tape, call.terminal_tape_rows},
        {&spare_result, result_rows},
        {&history, kept_states * result_rows},
        {&tape, tapes * call.tape_rows},
    };
    static thread_local Store store;
    size_t needed = 0;
    for (auto [place, count] : parts) needed += count;
    Row* next = store.with_room_for(needed);
    for (auto [place, count] : parts) *place = next, next += count;
  }

  void run_tile(int64_t tile) {
    first = tile * TILE;
    count = std::min<int64_t>(TILE, call.paths - first);
    forward();
    if (call.path_weights) backward();
  }

 private:
  const Call& call;
  float* const gradient;
  const int64_t result_rows, kept_states;
  std::vector<double> totals;  // (channels, TILE)
  Ahead next_tape;
  Memory memory{{}, &next_tape};
  Row** const bank = memory.bank;
  Row *history, *tape, *terminal_tape, *spare_result;
  const Program* program = nullptr;
  std::vector<const Row*> rows;
  std::vector<float> numbers;
  int64_t first = 0, count = 0, step = 0;

  // A step's results: the next state, then a cost for each channel, then the control.
  Row* state_at(int64_t n) { return history + n % kept_states * result_rows; }
  Row& at(int32_t address) { return memory[address]; }
  const float* values(int table) { return call.tables[table].values + step * call.tables[table].step_stride; }
  float* gradient_of(int table) {
    return gradient + call.tables[table].gradient_offset + step * call.tables[table].step_stride;
  }

  void forward() {
    // Spare lanes repeat the last path with no weight, so they are finite whenever it is.
    for (int i = 0; i < call.state_dim; ++i)
      for (int p = 0; p < TILE; ++p)
        history[i][p] = call.initial[(first + std::min<int64_t>(p, count - 1)) * call.state_dim + i];
    record(call.states, 0, history, call.state_dim);
    std::fill(totals.begin(), totals.end(), 0.0);
    for (int64_t n = 0; n < call.steps; ++n) {
      enter_step(n, +1);
      Row* result = bank[RESULT] = state_at(n + 1);
      run(program->forward, program->forward_length);
      pay(result + call.state_dim);
      record(call.states, n + 1, result, call.state_dim);
      record(call.controls, n, result + call.state_dim + call.channels, call.control_dim);
    }
    bank[STATE] = state_at(call.steps), bank[TAPE] = terminal_tape, bank[RESULT] = spare_result;
    load(call.terminal);
    run(program->forward, program->forward_length);
    pay(spare_result);
    for (int64_t c = 0; c < call.channels; ++c)
      std::copy_n(&totals[c * TILE], count, call.costs + c * call.paths + first);
  }

  void pay(Row* costs) {
    for (int64_t c = 0; c < call.channels; ++c) {
      Row cost = costs[c];  // A copy, which no store can change, so that the loop is vectorised.
      double* const total = &totals[c * TILE];
      for (int p = 0; p < TILE; ++p) total[p] += cost[p];
    }
  }

  void backward() {
    for (int64_t c = 0; c < call.channels; ++c) {
      Row& weights = bank[GRADIENT_IN][call.state_dim + c];
      for (int p = 0; p < TILE; ++p) weights[p] = p < count ? call.path_weights[c * call.paths + first + p] : 0;
      bank[GRADIENT_OUT][call.state_dim + c] = weights;
    }
    run(program->backward, program->backward_length);
    for (int64_t n = call.steps - 1; n >= 0; --n) {
      std::swap(bank[GRADIENT_IN], bank[GRADIENT_OUT]);
      enter_step(n, -1);
      if (!call.keep_tape) run(program->forward, program->forward_length);
      run(program->backward, program->backward_length);
    }
  }

  void load(const Program* next) {
    if (!program || next->constants != program->constants)
      for (int i = 0; i < next->constant_count; ++i) bank[CONSTANT][i].fill(next->constants[i]);
    program = next;
  }

  void enter_step(int64_t n, int direction) {
    step = n;
    load(call.programs + n * call.program_stride);
    bank[STATE] = state_at(n);
    const int64_t tape_stride = call.path_weights && call.keep_tape ? call.tape_rows : 0;
    bank[TAPE] = tape + n * tape_stride;
    const int64_t ahead = std::clamp<int64_t>(n + direction, 0, call.steps - 1) - n;
    const Row* coming = bank[TAPE] + ahead * tape_stride;
    next_tape = {(const char*)coming, (const char*)(coming + (ahead ? tape_stride : 0))};
    for (int i = 0; i < call.normals; ++i) {
      const float* source = call.noise + (n * call.normals + i) * call.paths + first;
      if (count == TILE) {
        std::memcpy(&bank[NOISE][i], source, sizeof(Row));
        for (int p = 0; p < TILE; p += 16) __builtin_prefetch(source + ahead * call.normals * call.paths + p);
      } else {
        for (int p = 0; p < TILE; ++p) bank[NOISE][i][p] = source[std::min<int64_t>(p, count - 1)];
      }
    }
  }

  void record(float* target, int64_t n, Row* rows, int64_t width) {
    if (!target) return;
    for (int p = 0; p < count; ++p)
      for (int i = 0; i < width; ++i) target[(n * call.paths + first + p) * width + i] = rows[i][p];
  }

  NOINLINE void apply_layer(int operation, const Layer& layer) {
    if (operation == OUTER && step >= call.frozen_from) return;
    if (const size_t most = layer.inputs + layer.shared_inputs + layer.outputs + LANES; rows.size() < most)
      rows.resize(most), numbers.resize(most);
    const Row **inputs = rows.data(), **outputs = inputs + layer.inputs;
    float *shared = numbers.data(), *by_output = shared + layer.shared_inputs;
    const Memory memory = this->memory;  // A copy, which no store can change.
    for (int i = 0; i < layer.inputs; ++i) inputs[i] = &memory[layer.input_address[i]];
    for (int i = 0; i < layer.shared_inputs; ++i) shared[i] = memory[layer.input_address[layer.inputs + i]][0];
    const bool biased = layer.bias_table >= 0;
    if (operation == DENSE) {
      multiply(layer, values(layer.table), biased ? values(layer.bias_table) : nullptr, inputs, shared, memory, by_output);
    } else {
      for (int o = 0; o < layer.outputs; ++o) outputs[o] = &memory[layer.output_address[3 * o]];
      add_outer(layer, gradient_of(layer.table), biased ? gradient_of(layer.bias_table) : nullptr, inputs, shared,
                outputs, by_output);
    }
  }

  // Changing the processor's mode stalls it, so a network's layers share one change. Returns the last that it applied.
  NOINLINE const int32_t* apply_layers(const int32_t* code, const int32_t* end) {
    auto is_learned = [&](const int32_t* next) {
      return next < end && (next[0] == DENSE || next[0] == OUTER) && Layer(program->layers + next[2]).learned;
    };
    if (!is_learned(code)) return apply_layer(code[0], Layer(program->layers + code[2])), code;
    [[maybe_unused]] FlushSubnormals flush;
    for (; is_learned(code); code += 5) apply_layer(code[0], Layer(program->layers + code[2]));
    return code - 5;
  }

  // In float64 and rounded once, as in torch. The first address is that of the degrees of freedom.
  NOINLINE void variance(Row& result, const int32_t* address, int terms, bool takes_root) {
    double mean[TILE] = {}, squares[TILE] = {};
    for (int i = 1; i <= terms; ++i) {
      Row& term = at(address[i]);
      for (int p = 0; p < TILE; ++p) mean[p] += term[p];
    }
    for (int p = 0; p < TILE; ++p) mean[p] /= terms;
    for (int i = 1; i <= terms; ++i) {
      Row& term = at(address[i]);
      for (int p = 0; p < TILE; ++p) squares[p] += (term[p] - mean[p]) * (term[p] - mean[p]);
    }
    const double freedom = at(address[0])[0];
    for (int p = 0; p < TILE; ++p) result[p] = takes_root ? std::sqrt(squares[p] / freedom) : squares[p] / freedom;
  }

  template <class Formula>
  INLINE void map(const int32_t* instruction, Formula formula) {
    Row& result = at(instruction[1]);
    const Row &a = at(instruction[2]), &b = at(instruction[3]), &c = at(instruction[4]);
    for (int base = 0; base < VECS; base += 4) {
      Vec values[4];  // All four are computed before any is stored, so that their latencies overlap.
      UNROLLED for (int j = 0; j < 4; ++j) values[j] = formula(a.v[base + j], b.v[base + j], c.v[base + j]);
      UNROLLED for (int j = 0; j < 4; ++j) result.v[base + j] = values[j];
    }
  }

#define VECTOR(name, formula) \
  case name: map(code, [](Vec a, Vec b, Vec c) __attribute__((always_inline)) { return formula; }); break
#define SCALAR(name, formula) VECTOR(name, each_lane([](float x, float y) { return formula; }, a, b))

  void run(const int32_t* code, int64_t length) {
    for (const int32_t* end = code + 5 * length; code < end; code += 5) {
      next_tape.fetch(1);
      switch (code[0]) {
        case LOAD: at(code[1]).fill(values(code[2])[code[3]]); break;
        case LOAD_ONE: at(code[1])[0] = values(code[2])[code[3]]; break;
        case ACCUMULATE:
          if (step < call.frozen_from) gradient_of(code[2])[code[3]] += lane_sum(at(code[1]).folded());
          break;
        case DENSE:
        case OUTER: code = apply_layers(code, end); break;
        case VARIANCE:
        case DEVIATION: variance(at(code[1]), program->layers + code[2], code[3], code[0] == DEVIATION); break;
        VECTOR(FMA, fused(a, b, c));
        VECTOR(TANH, vector_tanh(a));
        VECTOR(SIGMOID, 1 / (1 + vector_exp(-a)));
        VECTOR(COPY, a);
        VECTOR(ADD, a + b);
        VECTOR(SUB, a - b);
        VECTOR(MUL, a * b);
        VECTOR(DIV, a / b);
        VECTOR(NEG, -a);
        VECTOR(ABS, absolute(a));
        VECTOR(SIGN, indicator(a > 0) - indicator(a < 0));
        VECTOR(INTEGER, a == 0 ? splat(0) : a);
        VECTOR(EXP, vector_exp(a));
        VECTOR(EXPM1, vector_expm1(a));
        VECTOR(LOG, vector_log(a));
        VECTOR(LOG1P, vector_log1p(a));
        VECTOR(SIN, vector_sine<0>(a));
        VECTOR(COS, vector_sine<1>(a));
        VECTOR(FMOD, vector_fmod(a, b));
        VECTOR(TANH_BACK, tanh_back(a, b));
        VECTOR(SILU_BACK, silu_back(a, b, c));
        case MAX:
        VECTOR(AT_LEAST, b != b ? b : (b > a ? b : a));
        case MIN:
        VECTOR(AT_MOST, b != b ? b : (b < a ? b : a));
        VECTOR(LT, indicator(a < b));
        VECTOR(LE, indicator(a <= b));
        VECTOR(EQ, indicator(a == b));
        VECTOR(WHERE, a != 0 ? b : c);
        SCALAR(SQRT, std::sqrt(x));
        SCALAR(FLOOR, std::floor(x));
        SCALAR(ROUND, std::nearbyint(x));
        SCALAR(TRUNC, std::trunc(x));
        SCALAR(HYPOT, std::hypot(x, y));
        SCALAR(LOG2, std::log2(x));
        SCALAR(LOG10, std::log10(x));
        SCALAR(TAN, std::tan(x));
        SCALAR(SINH, std::sinh(x));
        SCALAR(COSH, std::cosh(x));
        SCALAR(POW, std::pow(x, y));
        SCALAR(ATAN2, std::atan2(x, y));
        SCALAR(COPYSIGN, std::copysign(x, y));
        SCALAR(ASIN, std::asin(x));
        SCALAR(ACOS, std::acos(x));
        SCALAR(ASINH, std::asinh(x));
        SCALAR(ACOSH, std::acosh(x));
        SCALAR(ATANH, std::atanh(x));
        SCALAR(LGAMMA, std::lgamma(x));
        SCALAR(DIGAMMA, digamma(x));
        SCALAR(ERFINV, erfinv(x));
        SCALAR(ERF, std::erf(x));
        SCALAR(ERFC, std::erfc(x));
      }
    }
  }
};

}  // namespace

// Returns 0, or 1 if memory ran out.
// A slice has fixed tiles and a gradient of its own, so the result does not depend on which thread takes it.
extern "C" int rollout(const Call* call) {
  const int64_t tiles = (call->paths + TILE - 1) / TILE;
  const int64_t size = call->gradient_size;
  const std::unique_ptr<float[]> gradients(new (std::nothrow) float[call->slices * size]);
  if (!gradients) return 1;
  std::atomic<int> failed{0};
  Pool::run(call->slices, call->threads, [&](int64_t slice) {
    try {
      std::fill_n(&gradients[slice * size], size, 0.f);
      Worker worker(*call, &gradients[slice * size]);
      for (int64_t tile = tiles * slice / call->slices; tile < tiles * (slice + 1) / call->slices; ++tile)
        worker.run_tile(tile);
    } catch (const std::bad_alloc&) {
      failed = 1;
    }
  });
  if (float* const total = call->gradients) {
    std::fill_n(total, size, 0.f);
    for (int64_t slice = 0; slice < call->slices; ++slice)
      for (int64_t i = 0; i < size; ++i) total[i] += gradients[slice * size + i];
  }
  return failed;
}

// Returns 0, or 1 if memory ran out.
extern "C" int soap_steps(const SoapTensor* tensors, int count) {
  try {
    for (int i = 0; i < count; ++i) soap::step(tensors[i]);
  } catch (const std::bad_alloc&) {
    return 1;
  }
  return 0;
}
