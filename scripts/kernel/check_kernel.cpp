// Holds the kernel's vector code to plain loops in double precision. It needs no Python, so an emulator can run it.
#include <cstdio>
#include <random>

#include "../../plfeedback/simulation/fast/kernel.cpp"

static std::mt19937 generator;
static int failures = 0;

static float draw() { return std::normal_distribution<float>()(generator); }

static void expect(const char* what, double found, double wanted, double tolerance) {
  if (found == (float)wanted || std::fabs(found - wanted) <= tolerance || (found != found && wanted != wanted)) return;
  if (++failures <= 10) std::printf("%s: %.9g, not %.9g\n", what, found, wanted);
}

static double sigmoid(double x) { return 1 / (1 + std::exp(-x)); }

static void check_functions() {
  for (double size = 1e-30; size < 1e30; size *= 1.01)
    for (float x : {(float)size, (float)-size}) {
      auto compare = [](const char* what, Vec found, double wanted) {
        expect(what, found[LANES - 1], wanted, 6e-7 * std::fabs(wanted) + 2e-38);
      };
      compare("exp", vector_exp(splat(x)), std::exp((double)x));
      compare("expm1", vector_expm1(splat(x)), std::expm1((double)x));
      compare("log", vector_log(splat(x)), std::log((double)x));
      compare("log1p", vector_log1p(splat(x)), std::log1p((double)x));
      compare("tanh", vector_tanh(splat(x)), std::tanh((double)x));
      compare("sin", vector_sine<0>(splat(x)), std::sin((double)x));
      compare("cos", vector_sine<1>(splat(x)), std::cos((double)x));
      for (float y : {1.f, -0.1f, 6.2831855f, 1e-40f, 3e38f, 0.f, INFINITE})
        expect("fmod", vector_fmod(splat(x), splat(y))[0], std::fmod(x, y), 0);
    }
}

// The rows are the inputs, the shared inputs, and then three for each output. The bias is the last column.
static void check_layer(int outputs, int inputs, int shared, int finish, bool adjacent) {
  const int all = inputs + shared, width = all + 1;
  auto column = [&](int i) { return adjacent ? i : all - 1 - i; };
  std::vector<Row> rows(all + 3 * outputs);
  std::vector<float> weights(outputs * width), gradient(weights.size()), same(shared), room(outputs + LANES);
  for (auto* numbers : {&weights, &same}) std::generate(numbers->begin(), numbers->end(), draw);
  for (Row& row : rows) std::generate(&row[0], &row[0] + TILE, draw);
  for (int i = 0; i < shared; ++i) rows[inputs + i].fill(same[i]);
  std::vector<int32_t> record = {outputs, inputs, shared, 0, 0, finish, adjacent ? inputs : 1, adjacent ? shared : 0, 1};
  for (int k = 0; k < 3 * outputs; ++k) record.push_back(BANK_COUNT * (all + k));
  for (int offset : {0, all})
    for (int o = 0; o < outputs; ++o) record.push_back(o * width + offset);
  for (int i = 0; i < all; ++i) record.push_back(BANK_COUNT * i);
  for (int i = 0; i < all; ++i) record.push_back(column(i));
  std::vector<const Row*> in, out;
  for (int i = 0; i < inputs; ++i) in.push_back(&rows[i]);
  for (int o = 0; o < outputs; ++o) out.push_back(&rows[all + 3 * o]);

  const Layer layer(record.data());
  Ahead ahead;
  multiply(layer, weights.data(), weights.data(), in.data(), same.data(), Memory{{rows.data()}, &ahead}, room.data());
  add_outer(layer, gradient.data(), gradient.data(), in.data(), same.data(), out.data(), room.data());
  for (int o = 0; o < outputs; ++o) {
    Row* own = &rows[all + 3 * o];
    for (int p = 0; p < TILE; ++p) {
      double sum = weights[o * width + all], y = own[1][p], gate = own[2][p];
      for (int i = 0; i < all; ++i) sum += (double)weights[o * width + column(i)] * rows[i][p];
      const double wanted = finish == THEN_TANH        ? std::tanh(sum)
                            : finish == THEN_SILU      ? sum * sigmoid(sum)
                            : finish == THEN_TANH_BACK ? sum * (1 - y * y)
                            : finish == THEN_SILU_BACK ? sum * (gate + y * (1 - gate))
                                                       : sum;
      expect("output", own[0][p], wanted, 1e-6 * width * (1 + y * y + gate * gate));
    }
    for (int i = 0; i <= all; ++i) {
      double sum = 0, size = 0;
      for (int p = 0; p < TILE; ++p) {
        const double term = (double)own[0][p] * (i < all ? rows[i][p] : 1);
        sum += term, size += std::fabs(term);
      }
      expect("gradient", gradient[o * width + (i < all ? column(i) : all)], sum, 1e-6 * size);
    }
  }
}

int main() {
  check_functions();
  int layers = 0;
  for (int outputs : {1, 2, 3, 5, 8, 13, 20, 33})
    for (int inputs : {1, 2, 3, 7, 8, 20, 32, 55, 67})
      for (int shared : {0, 1, 17, 35})
        for (bool adjacent : {true, false}) check_layer(outputs, inputs, shared, layers++ % 5, adjacent);
  std::printf("%d lanes, %d layers, %d failures\n", LANES, layers, failures);
  return failures > 0;
}
